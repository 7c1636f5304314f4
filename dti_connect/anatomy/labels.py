"""A label image with a name and a hemisphere for each label."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..io.documents import bundled, locate
from ..io.files import PathLike
from ..io.tables import MISSING, read_table, write_table
from ..io.text import read_mapping
from ..space.images import Image
from .zones import Structure

Names = dict[int, tuple[str, str]]
"""For each value: the structure, and ``L``, ``R``, or nothing for one on the midline."""

_SIDES = {"l": "L", "left": "L", "r": "R", "right": "R", "": "", MISSING: ""}


def values_of(label: str, names: Names, hemisphere: str | None = None) -> list[int]:
    """The values of a named label in one hemisphere, or in both."""
    return [
        value
        for value, (name, side) in names.items()
        if name == label and (hemisphere is None or side in (hemisphere, ""))
    ]


@dataclass(frozen=True, eq=False)
class LabelImage:
    image: Image
    names: Names
    second_half: Mapping[str, NDArray[np.bool_]] = field(default_factory=dict)
    """For labels that can be halved: where the voxels count as ``:posterior`` or ``:ventral``."""

    def select(self, structure: Structure, hemisphere: str | None = None) -> Image:
        values = [
            *(structure.left if hemisphere != "R" else ()),
            *(structure.right if hemisphere != "L" else ()),
        ]
        values += [
            v for label in structure.labels for v in values_of(label, self.names, hemisphere)
        ]
        inside = np.zeros_like(self.image.data, bool)
        for value in values:  # for so few, quicker than np.isin
            inside |= self.image.data == value
        for label, _, half in (label.partition(":") for label in structure.labels):
            if half and label in self.second_half:
                wanted = self.second_half[label] == (half in ("posterior", "ventral"))
                inside |= self.named(label, hemisphere=hemisphere).data & wanted
        return self.image.with_data(inside)

    def named(self, *labels: str, hemisphere: str | None = None) -> Image:
        return self.select(Structure(labels=labels), hemisphere)


def fuse_labels(candidates: Sequence[NDArray[np.integer]]) -> NDArray[np.integer]:
    """The label that most candidates give each voxel. A tie goes to the earliest candidate."""
    fused, most = candidates[0].copy(), np.zeros(candidates[0].shape, np.int16)
    for candidate in candidates:
        votes = np.zeros_like(most)
        for other in candidates:
            votes += candidate == other
        np.copyto(fused, candidate, where=votes > most)
        np.maximum(most, votes, out=most)
    return fused


def read_names(path: PathLike) -> Names:
    """Read a built-in list, or a table with the columns ``index``, ``name`` and ``hemisphere``."""
    path = locate(str(path), "anatomy/names", "list of label names")
    if path in bundled("anatomy/names").values():
        pairs = read_mapping(path).items()
        return {
            value: (name, "LR"[n % 2] if len(values) > 1 else "")
            for name, values in pairs
            for n, value in enumerate(values)
        }
    names = {}
    for row in read_table(path, ["index", "name", "hemisphere"], allow_short_rows=True):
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
