"""Select, fuse, read and write atlas labels, each of which has a name and a hemisphere."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..io.documents import bundled, locate
from ..io.files import PathLike
from ..io.tables import MISSING, read_table, write_table
from ..io.text import read_mapping
from ..space.images import Image
from .zones import LabelGroup

LabelNames = dict[int, tuple[str, str]]
"""For each value of a label image: the structure, and ``L``, ``R``, or "" for the midline."""

_HEMISPHERE_SPELLINGS = {"l": "L", "left": "L", "r": "R", "right": "R", "": "", MISSING: ""}
_NAME_COLUMNS = ["index", "name", "hemisphere"]


def values_of(label: str, names: LabelNames, hemisphere: str | None = None) -> list[int]:
    """Return the image values of a named structure in the hemisphere "L" or "R", or in both."""
    return [
        value
        for value, (name, side) in names.items()
        if name == label and (hemisphere is None or side in (hemisphere, ""))
    ]


@dataclass(frozen=True, eq=False)
class LabelImage:
    """An atlas's label image, with the name and the hemisphere of each of its values."""

    image: Image
    names: LabelNames
    second_half: Mapping[str, NDArray[np.bool_]] = field(default_factory=dict)
    """For each structure that can be halved: a mask of where it is ``:posterior`` or ``:ventral``.

    `landmarks.with_halves` fills this in.
    """

    @cached_property
    def _compact_values(self) -> NDArray[np.number]:
        """The image's values, contiguous and as bytes if they fit, which are quickest to search."""
        values = self.image.data
        fits = values.dtype.kind in "iu" and values.min() >= 0 and values.max() <= 255
        return values.astype(np.uint8) if fits else values

    def select(self, structure: LabelGroup, hemisphere: str | None = None) -> Image:
        """Return a mask of a group of labels in the hemisphere "L" or "R", or in both."""
        values: list[int] = []
        if hemisphere != "R":
            values += structure.left
        if hemisphere != "L":
            values += structure.right
        for label in structure.labels:
            values += values_of(label, self.names, hemisphere)
        inside = np.zeros_like(self.image.data, bool)
        for value in values:  # for so few values, this is quicker than np.isin
            inside |= self._compact_values == value

        # A label such as "Precentral_Gyrus:anterior" names half of a structure.
        for label in structure.labels:
            name, _, half = label.partition(":")
            if half and name in self.second_half:
                wants_second_half = half in ("posterior", "ventral")
                in_half = self.second_half[name] == wants_second_half
                inside |= self.named(name, hemisphere=hemisphere).data & in_half
        return self.image.with_data(inside)

    def named(self, *labels: str, hemisphere: str | None = None) -> Image:
        """Return a mask of the structures with these names, in one hemisphere or in both."""
        return self.select(LabelGroup(labels=labels), hemisphere)


def fuse_labels(candidates: Sequence[NDArray[np.integer]]) -> NDArray[np.integer]:
    """Fuse the labels of several atlases by majority vote.

    Parameters
    ----------
    candidates : sequence of integer arrays
        Label arrays of one shape.

    Returns
    -------
    integer array
        The label that most candidates give each voxel. A tie goes to the earliest candidate.
    """
    fused = candidates[0].copy()
    most_votes = np.zeros(candidates[0].shape, np.int16)
    for candidate in candidates:
        votes = np.zeros_like(most_votes)
        for other in candidates:
            votes += candidate == other
        np.copyto(fused, candidate, where=votes > most_votes)
        np.maximum(most_votes, votes, out=most_votes)
    return fused


def _read_built_in_names(path: Path) -> LabelNames:
    """Read a list in which each structure has left and right values in turn, or a single value."""
    names = {}
    for name, values in read_mapping(path).items():
        for position, value in enumerate(values):
            hemisphere = "LR"[position % 2] if len(values) > 1 else ""
            names[value] = (name, hemisphere)
    return names


def read_names(path: PathLike) -> LabelNames:
    """Read the names of an atlas's labels.

    Parameters
    ----------
    path : str or path
        The name of a built-in list, such as ``freesurfer``, or a table with the columns ``index``,
        ``name`` and ``hemisphere``.

    Returns
    -------
    LabelNames
    """
    path = locate(str(path), "anatomy/names", "list of label names")
    if path in bundled("anatomy/names").values():
        return _read_built_in_names(path)
    names = {}
    for row in read_table(path, _NAME_COLUMNS, allow_short_rows=True):
        index = row["index"].removesuffix(".0")
        side = row["hemisphere"].lower()
        if not index.isdecimal() or side not in _HEMISPHERE_SPELLINGS or int(index) in names:
            raise InputError(
                f"{path}: the row of {row['name']!r} has index {row['index']!r} and hemisphere "
                f"{row['hemisphere']!r}. The index must be a whole number that no other row has, "
                "and the hemisphere must be L, R or n/a."
            )
        names[int(index)] = (row["name"], _HEMISPHERE_SPELLINGS[side])
    return names


def write_names(names: LabelNames, path: PathLike) -> Path:
    """Write the names of an atlas's labels as a table that `read_names` can read."""
    rows = [
        {"index": index, "name": name, "hemisphere": side or None}
        for index, (name, side) in names.items()
    ]
    return write_table(path, rows, _NAME_COLUMNS)
