"""Masks as FSL's users give them: in text lists, with no extension, or as labels with names."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..errors import InputError, MissingFileError, warn
from .files import is_there
from .nifti import is_image_name, stem_of
from .tables import read_table
from .text import read_text

_SURFACES = (".gii", ".asc", ".label", ".vtk")


def image_named(name: str | Path) -> Path | None:
    """With or without its extension, or with the other one, as FSL finds it."""
    if str(name).lower().endswith(_SURFACES):
        raise InputError(
            f"{name} is a surface, and only volumes are read. Convert it with FSL's surf2volume."
        )
    if is_image_name(name) and is_there(name):
        return Path(name)
    stem = re.sub(r"\.nii(\.gz)?$", "", str(name))
    return next((p for end in (".nii.gz", ".nii") if is_there(p := Path(f"{stem}{end}"))), None)


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if (line := line.strip(" \t,;")) and not line.startswith("#"):
            yield number, line


def _listed(word: str, source: Path) -> Path | None:
    """From the current folder, as FSL reads a list, or else from the list's own."""
    name = Path(os.path.expandvars(word.strip("\"'"))).expanduser()
    if not name.name or len(str(name).encode()) > 1000 or len(name.name.encode()) > 240:
        return None
    here, beside = image_named(name), image_named(source.parent / name)
    if here and beside and here.resolve() != beside.resolve():
        warn(f"{source}: {word} is taken from the current folder, though one lies beside the list.")
    return here or beside


def read_mask_list(source: Path) -> list[Path]:
    paths = []
    for number, line in _lines(source):
        whole = _listed(line, source)
        for word in [line] if whole else line.split():
            if not (path := whole or _listed(word, source)):
                raise MissingFileError(
                    f"{source}, line {number}: there is no image {line[:200]!r}, from the current "
                    "folder or from the list's. Each line must name a mask."
                )
            paths.append(path)
    if not paths:
        raise InputError(f"{source} lists no mask. Put the name of one on each line.")
    return paths


def holds_coordinates(path: Path) -> bool:
    """Rather than a mask, or a list of masks."""
    if is_image_name(path) or (image_named(path) and not path.is_file()):
        return False
    words = (re.split(r"[\s,;\"]+", line) for _, line in _lines(path))
    is_number = re.compile(r"[-+\u2212]?[\d.]+([eE][-+]?\d+)?").fullmatch
    return any(
        sum(map(bool, map(is_number, line))) >= min(max(len(line), 2), 3)
        or {"x", "y"} <= set(map(str.lower, line))
        for line in words
    )


def expand_masks(given: Sequence[Path]) -> list[tuple[Path, bool]]:
    """Each image, and whether it came from a list."""
    found: list[tuple[Path, bool]] = []
    for path in given:
        if is_image_name(path):
            found.append((path, False))
        elif (image := image_named(path)) and not path.is_file():
            found.append((image, False))
        else:
            found += [(listed, True) for listed in read_mask_list(path)]
    return found


def read_label_names(path: Path) -> dict[int, str]:
    """A table with the columns ``index`` and ``name``, or lines that start with both."""
    lines = [line for _, line in _lines(path)]
    if any({"index", "name"} <= set(re.findall(r"\w+", line.lower())) for line in lines[:20]):
        rows = read_table(path, ["index", "name"], allow_short_rows=True)
        pairs = [(row["index"], row["name"]) for row in rows]
    else:
        pairs = list(map(_value_and_name, lines))
    names: dict[int, str] = {}
    for index, name in pairs:
        value = re.sub(r"[.,]0*$", "", index)
        if not (re.fullmatch(r"-?[0-9]{1,9}", value) and name) or int(value) in names:
            raise InputError(
                f"{path}: the label {index[:40]!r} is named {name[:40]!r}. Each line needs a whole "
                "number of its own, and then a name."
            )
        names[int(value)] = name
    if not names:
        raise InputError(f"{path} names no label. Put a value and its name on each line.")
    return names


def _value_and_name(line: str) -> tuple[str, str]:
    """Less the colour that FreeSurfer puts after the name, and ITK-SNAP and FSLeyes before it."""
    value, *words = re.split(r"[\s,;]+", line)
    for side in (0, -1):
        colour = words[:3] if side == 0 else words[-3:]
        if len(words) > 3 and all(re.fullmatch(r"[\d.]+", word) for word in colour):
            while len(words) > 1 and re.fullmatch(r"[\d.]+", words[side]):
                words.pop(side)
    return value.strip('"'), " ".join(words).strip('"')


def names_beside(image: Path) -> Path | None:
    """BIDS keeps a label image's names in a table of the same stem."""
    table = image.with_name(f"{stem_of(image)}.tsv")
    return table if is_there(table) else None
