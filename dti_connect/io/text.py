"""The one place that decodes text files, however an editor or a spreadsheet saved them."""

import codecs
import json
import re
import tomllib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .files import PathLike, require_file

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike) -> str:
    """Decode UTF-8, -16 or -32, with any line ending."""
    raw = require_file(path).read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:2].count(0) == 1:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: the text is not UTF-8 or UTF-16, and its encoding cannot be "
            "told from its content. Save it as UTF-8."
        ) from None
    return re.sub(r"\r+\n|\r", "\n", text).replace("\xa0", " ").rstrip("\x1a")


def read_numbers(path: PathLike) -> NDArray[np.float64]:
    """Read a 2D table of numbers separated by spaces, tabs, commas or semicolons."""
    lines = [
        (number, content)
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if (content := line.partition("#")[0].replace('"', "").strip(" \t,;"))
        and not re.fullmatch(r"sep=", content)
    ]
    if not lines:
        raise InputError(f"{path} holds no numbers. Export it again.")
    # A comma is the decimal mark only where something else separates the values.
    decimal_comma = not any("." in line for _, line in lines) and any(
        re.search(r"\d[\s;]+[-+\u2212\d]", line) for _, line in lines
    )
    rows = []
    for number, line in lines:
        if decimal_comma:
            line = re.sub(r"(?<=\d),(?=\d)", ".", line)
        words = re.split(r"\s*[,;]\s*|\s+", line.replace("\u2212", "-"))
        rows.append([_number(word, path, number) for word in words])
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"{path}: line {number} has {len(rows[-1])} values, but line {lines[0][0]} has "
                f"{len(rows[0])}. Every line needs the same number."
            )
    return np.array(rows)


def _number(word: str, path: PathLike, line: int) -> float:
    try:
        return float(word)
    except ValueError:
        raise InputError(
            f"{path}, line {line}: {word[:40]!r} is not a number. The file must hold numbers "
            "only; start any other line with #."
        ) from None


def _yaml_mapping(text: str, path: PathLike) -> dict[str, Any]:
    import yaml

    try:
        content = yaml.safe_load(text)
    except yaml.YAMLError as error:
        problem = " ".join(str(error).split()).replace('in "<unicode string>", ', "")
        raise InputError(f"{path} is not valid YAML: {problem}. Correct it there.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of the form key: value.")
    return content


def read_mapping(path: PathLike) -> dict[str, Any]:
    """Read a JSON object or a TOML document, whichever the file holds, or YAML by its name."""
    text = read_text(path)
    if str(path).lower().endswith((".yml", ".yaml")):
        return _yaml_mapping(text, path)
    is_json = str(path).lower().endswith(".json") or text.lstrip().startswith("{")
    try:
        content = json.loads(text) if is_json else tomllib.loads(text)
    except ValueError as error:
        raise InputError(
            f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}. Correct it there."
        ) from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold one JSON object, in braces.")
    return content


def read_record(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """Read the JSON record of something that this package stored, and check its stamp."""
    record = read_mapping(path)
    if record.get("Format") != kind or not isinstance(record.get("FormatVersion"), int):
        raise InputError(f"{path} is not the record of a {kind}. Check the path.")
    if record["FormatVersion"] > version:
        raise InputError(
            f"{path} has format version {record['FormatVersion']}, and this release reads up to "
            f"{version}. Upgrade dti-connect."
        )
    return record
