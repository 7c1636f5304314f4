"""Write BIDS-style TSV tables, and read tables as users and spreadsheets save them."""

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
from ..wording import counted
from .files import PathLike, atomic_path
from .text import NUMBERS_MB, TEXT_MB, read_numbers, read_text

MISSING = "n/a"
_SPELLINGS_OF_MISSING = re.compile(
    r"[-\u2010-\u2015\u2212.?_]*|#?n[./]?a\.?|<na>|nan|nat|null|n\.?d\.|unknown|missing"
    r"|not[ _](available|applicable|known|recorded)|#(null!|value!|div/0!|ref!|num!)",
    re.IGNORECASE,
)
_SUMMARY_ROW_LABEL = re.compile(
    r"((grand|sub|overall|group)\W?)?(totals?|sum(me)?|gesamt|mean|average|median)(\W*|\s*\(.*)",
    re.IGNORECASE,
)
_FORMULA_STARTS = ("=", "+", "-", "@")
_LINES_SEARCHED_FOR_HEADER = 20


@dataclass(frozen=True)
class Column:
    """A column of an output table. `value` computes a cell from the object that a row is about."""

    name: str
    description: str
    value: Callable[[Any], Any]
    units: str = ""
    levels: Mapping[str, str] | None = None


def row_of(subject: Any, columns: Iterable[Column]) -> dict[str, Any]:
    """Return the table row that describes `subject`, with a cell for each of the columns."""
    return {column.name: column.value(subject) for column in columns}


def describe(columns: Iterable[Column]) -> dict[str, Any]:
    """Return the BIDS data dictionary (the JSON sidecar's content) for a table's columns."""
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
    texts = [None if cell is None else _clean_cell(str(cell)) for cell in cells]
    signs = ("-", "\u2212", "\u2013") if "+" in texts else ()  # as in a column of amyloid status
    return [text if text in signs or not is_missing(text) else None for text in texts]


def number_in(cell: Any) -> float:
    """Return a table cell as a float, or NaN if the cell is None or ``n/a``."""
    return math.nan if cell in (None, MISSING) else float(cell)


def _format_cell(value: Any) -> str:
    """Return the text to write for a value: ``n/a`` if missing, and numbers to seven digits."""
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
    """Write rows as TSV, with ``n/a`` for None and NaN. By default the first row gives columns."""
    if columns is None:
        rows = list(rows)
        columns = list(rows[0])
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(map(_format_cell, columns))
        writer.writerows([_format_cell(row.get(column)) for column in columns] for row in rows)
    return Path(path)


def _clean_cell(cell: str) -> str:
    """Return a cell's text, stripped of spaces and of an apostrophe that guards a formula."""
    cell = unicodedata.normalize("NFC", cell.strip())  # macOS may split off accents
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


def read_output_table(path: PathLike, required: Sequence[str]) -> list[dict[str, str]]:
    """Read a table that this package wrote. It grows with the cohort, so has no size limit."""
    return read_table(path, required, math.inf)


def _find_header(
    lines: list[str], required: Sequence[str], path: PathLike
) -> tuple[int, list[str], str]:
    """Return the index of the header line, its column names and its delimiter."""
    for start, line in enumerate(lines[:_LINES_SEARCHED_FOR_HEADER]):
        for delimiter in "\t,;":
            header = [
                _clean_cell(cell) for cell in next(csv.reader([line], delimiter=delimiter), [])
            ]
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
    """Parse the lines after the header, which is at index `start`, into a dict for each row."""
    names = [name for name in header if name]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{path} has two columns named {twice!r}. Rename one.")
    rows = []
    reader = csv.reader((f"{line}\n" for line in lines[start + 1 :]), delimiter=delimiter)
    for cells in reader:
        line_number = start + 1 + reader.line_num
        if any(cell.count("\n") > 1 or cell.endswith("\n") for cell in cells):
            raise InputError(
                f"{path}: a quotation mark is not closed by line {line_number}. Close it."
            )
        values = [_clean_cell(cell) for cell in cells]
        if not any(values):
            continue
        if any(values[len(header) :]):
            raise InputError(
                f"{path}, line {line_number}: {len(values)} values under "
                f"{len(header)} columns. Remove the extra ones, or quote any with a separator."
            )
        if any(header[len(values) :]) and any(values[1:]):
            problem = (
                f"{path}, line {line_number}: {len(values)} values under "
                f"{len(names)} columns, so some may stand in the wrong column. Write n/a in place "
                "of each missing value."
            )
            if not allow_short_rows:
                raise InputError(problem)
            warn(problem)
        values += [""] * len(header)
        rows.append({name: value for name, value in zip(header, values, strict=False) if name})
    return rows


def _coordinates_in_table(path: PathLike) -> NDArray[np.float64]:
    """Read the x, y and z columns of a table, with NaN for any cell that is not a number."""
    rows = read_table(path, ["x", "y", "z"])
    summaries = [row for row in rows if any(map(_SUMMARY_ROW_LABEL.fullmatch, row.values()))]
    if summaries:
        warn(f"{path}: left out {counted(len(summaries), 'row')} of totals or means.")
    cells = [row[axis] for row in rows if row not in summaries for axis in "xyz"]
    texts = [cell.replace(",", ".").replace("\u2212", "-") for cell in cells]
    return np.reshape([float(text) if _is_number(text) else np.nan for text in texts], (-1, 3))


def read_coordinates(path: PathLike) -> NDArray[np.float64]:
    """Read (n, 3) points in mm: plain rows of x y z, or a table with those columns among others."""
    text = read_text(path, NUMBERS_MB)
    has_header = re.search(r"^[^#\n]*\bx\b", text, re.IGNORECASE | re.MULTILINE)
    points = _coordinates_in_table(path) if has_header else read_numbers(path)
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
