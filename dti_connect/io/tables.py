"""Tab-separated tables, as BIDS has them."""

import csv
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, warn
from .files import PathLike, atomic_path
from .text import NUMBERS_MB, TEXT_MB, read_numbers, read_text

MISSING = "n/a"
_SPELLINGS_OF_MISSING = re.compile(
    r"[-\u2010-\u2015\u2212.?_]*|#?n[./]?a\.?|<na>|nan|nat|null|n\.?d\.|unknown|missing"
    r"|not[ _](available|applicable|known|recorded)|#(null!|value!|div/0!|ref!|num!)",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"((grand|sub|overall|group)\W?)?(totals?|sum(me)?|gesamt|mean|average|median)(\W*|\s*\(.*)",
    re.IGNORECASE,
)
_FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Column:
    """A column of one of our tables. `value` gives a cell from whatever a row stands for."""

    name: str
    description: str
    value: Callable[[Any], Any]
    units: str = ""
    levels: Mapping[str, str] | None = None


def row_of(subject: Any, columns: Iterable[Column]) -> dict[str, Any]:
    return {column.name: column.value(subject) for column in columns}


def describe(columns: Iterable[Column]) -> dict[str, Any]:
    """As a BIDS data dictionary."""
    dictionary = {}
    for column in columns:
        entry = {"Description": column.description, "Units": column.units, "Levels": column.levels}
        dictionary[column.name] = {key: value for key, value in entry.items() if value}
    return dictionary


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def is_missing(cell: Any) -> bool:
    """Return whether a user's cell is empty, or says in any usual way that it has no value."""
    return cell is None or bool(_SPELLINGS_OF_MISSING.fullmatch(str(cell).strip()))


def texts_of(cells: Sequence[Any]) -> list[str | None]:
    """Return the cells of a user's column as text, with None for each missing value."""
    texts = [None if cell is None else _text(str(cell)) for cell in cells]
    signs = ("-", "\u2212", "\u2013") if "+" in texts else ()  # as in a column of amyloid status
    return [text if text in signs or not is_missing(text) else None for text in texts]


def number_in(cell: Any) -> float:
    """Of a cell that was read or is to be written; NaN if it is missing."""
    return math.nan if cell in (None, MISSING) else float(cell)


def _cell(value: Any) -> str:
    if value is None or (not isinstance(value, str) and math.isnan(value)):
        return MISSING
    if isinstance(value, str):
        text = " ".join(value.split())
        # The apostrophe keeps a spreadsheet from running a user's text as a formula.
        return f"'{text}" if text.startswith(_FORMULA_STARTS) and not _is_number(text) else text
    return str(int(value)) if value == int(value) else f"{value:.7g}"


def write_table(
    path: PathLike, rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None
) -> Path:
    """Write rows as TSV. None and NaN become ``n/a``. The first row may name the columns."""
    if columns is None:
        rows = list(rows)
        columns = list(rows[0])
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return Path(path)


def _text(cell: str) -> str:
    cell = unicodedata.normalize("NFC", cell.strip())  # macOS may store an accent apart
    return cell[1:] if cell.startswith(tuple(f"'{c}" for c in _FORMULA_STARTS)) else cell


def read_table(
    path: PathLike,
    required: Sequence[str],
    most_mb: float = TEXT_MB,
    *,
    allow_short_rows: bool = False,
) -> list[dict[str, str]]:
    """Read a table separated by tabs, commas or semicolons, below any title lines.

    The header is the first line that has the `required` columns, in any case. A row with too few
    cells is an error, since its values may have moved to other columns. With `allow_short_rows` it
    is only a warning, which suits tables whose last columns are optional.
    """
    try:
        lines = read_text(path, most_mb).split("\n")
        start, header, delimiter = _find_header(lines, required, path)
        return _rows_below(lines, start, header, delimiter, path, allow_short_rows)
    except csv.Error as error:
        raise InputError(
            f"{path} is not a table ({error}). Check that it is the right file."
        ) from None


def read_own_table(path: PathLike, required: Sequence[str]) -> list[dict[str, str]]:
    """One that this package wrote, which grows with the cohort."""
    return read_table(path, required, math.inf)


def _find_header(
    lines: list[str], required: Sequence[str], path: PathLike
) -> tuple[int, list[str], str]:
    """Return the index of the header line, its column names and its delimiter."""
    for start, line in enumerate(lines[:20]):
        for delimiter in "\t,;":
            header = [_text(cell) for cell in next(csv.reader([line], delimiter=delimiter), [])]
            header = [name.lower() if name.lower() in required else name for name in header]
            if set(required) <= set(header) and (len(header) > 1 or delimiter == ";"):
                return start, header, delimiter
    raise InputError(f"{path} has no header line with the columns {', '.join(required)}. Add one.")


def _rows_below(
    lines: list[str],
    start: int,
    header: list[str],
    delimiter: str,
    path: PathLike,
    allow_short_rows: bool,
) -> list[dict[str, str]]:
    names = [name for name in header if name]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{path} has two columns named {twice!r}. Rename one.")
    rows = []
    reader = csv.reader((f"{line}\n" for line in lines[start + 1 :]), delimiter=delimiter)
    for cells in reader:
        if any(cell.count("\n") > 1 or cell.endswith("\n") for cell in cells):
            raise InputError(
                f"{path}: a quotation mark is not closed by line {start + 1 + reader.line_num}. "
                "Close it."
            )
        values = [_text(cell) for cell in cells]
        if not any(values):
            continue
        if any(values[len(header) :]):
            raise InputError(
                f"{path}, line {start + 1 + reader.line_num}: {len(values)} values under "
                f"{len(header)} columns. Remove the extra ones, or quote any with a separator."
            )
        if any(header[len(values) :]) and any(values[1:]):
            problem = (
                f"{path}, line {start + 1 + reader.line_num}: {len(values)} values under "
                f"{len(names)} columns, so some may stand in the wrong column. Write n/a in place "
                "of each missing value."
            )
            if not allow_short_rows:
                raise InputError(problem)
            warn(problem)
        values += [""] * len(header)
        rows.append({name: value for name, value in zip(header, values, strict=False) if name})
    return rows


def read_coordinates(path: PathLike) -> NDArray[np.float64]:
    """Read (n, 3) points: plain rows of x y z, or a table with those columns among others."""
    if re.search(r"^[^#\n]*\bx\b", read_text(path, NUMBERS_MB), re.IGNORECASE | re.MULTILINE):
        rows = read_table(path, ["x", "y", "z"])
        summaries = [row for row in rows if any(map(_SUMMARY.fullmatch, row.values()))]
        if summaries:
            warn(f"{path}: {len(summaries)} row(s) of totals or means are left out.")
        cells = [[row[axis] for axis in "xyz"] for row in rows if row not in summaries]
        texts = [cell.replace(",", ".").replace("\u2212", "-") for row in cells for cell in row]
        points = np.reshape(
            [float(text) if _is_number(text) else np.nan for text in texts], (-1, 3)
        )
    else:
        points = read_numbers(path)
    wrong = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if points.shape[1] != 3 or not len(points) or len(wrong):
        where = f", point {wrong[0] + 1}" if len(wrong) else ""
        raise InputError(f"{path}{where}: each line must hold three numbers, x y z in mm.")
    if (
        len(points) > 3
        and np.count_nonzero(points[-1]) > 1
        and np.allclose(points[:-1].sum(axis=0), points[-1])
    ):
        raise InputError(
            f"{path}: the last point is the sum of the others. Remove that row of totals."
        )
    return points
