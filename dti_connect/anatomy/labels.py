"""A label image with a name and a hemisphere for each label."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.files import PathLike
from ..io.images import Image
from ..io.tables import MISSING, read_table, write_table
from .zones import Structure

Names = dict[int, tuple[str, str]]
"""For each value: the structure, and ``L``, ``R``, or nothing for one on the midline."""

_SIDES = {"l": "L", "left": "L", "r": "R", "right": "R", "": "", MISSING: ""}


def values_of(structure: Structure, names: Names, hemisphere: str | None = None) -> list[int]:
    """The label values of a structure in one hemisphere, or in both."""
    named = [
        value
        for value, (name, side) in names.items()
        if name in structure.labels and (hemisphere is None or side in (hemisphere, ""))
    ]
    left = structure.left if hemisphere != "R" else ()
    right = structure.right if hemisphere != "L" else ()
    return [*named, *left, *right]


@dataclass(frozen=True, eq=False)
class LabelImage:
    image: Image
    names: Names

    def select(self, structure: Structure, hemisphere: str | None = None) -> Image:
        values = values_of(structure, self.names, hemisphere)
        return self.image.with_data(np.isin(self.image.data, values))

    def named(self, *labels: str, hemisphere: str | None = None) -> Image:
        return self.select(Structure(labels=labels), hemisphere)


def read_names(path: PathLike) -> Names:
    """Read a table with the columns ``index``, ``name`` and ``hemisphere``."""
    names = {}
    for row in read_table(path, ["index", "name", "hemisphere"]):
        index, side = row["index"].removesuffix(".0"), row["hemisphere"].lower()
        if not index.isdecimal() or side not in _SIDES or int(index) in names:
            raise InputError(
                f"{path}: the row of {row['name']!r} has index {row['index']!r} and hemisphere "
                f"{row['hemisphere']!r}. Each needs a whole number of its own, and L, R or n/a."
            )
        names[int(index)] = (row["name"], _SIDES[side])
    return names


def write_names(names: Names, path: PathLike) -> Path:
    rows = [{"index": i, "name": n, "hemisphere": side or None} for i, (n, side) in names.items()]
    return write_table(path, rows, ["index", "name", "hemisphere"])
