"""Many label and probability images of one grid, held as the few voxels that any of them uses."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..errors import InputError, warn
from ..io.files import PathLike, atomic_path
from ..io.nifti import inspect_image, load_labels, read_nonzero, read_volumes
from ..parallel import map_chunks
from ..space.images import Grid, Image
from ..space.resampling import resample

_Entries = tuple[NDArray[np.integer], NDArray[np.number]]
"""The flat indices and the values of an image's non-zero voxels."""


@dataclass(frozen=True, eq=False)
class Stack:
    grid: Grid
    voxels: NDArray[np.integer]
    """(voxels,) flat indices into the grid, in Fortran order."""
    labels: NDArray[np.integer]
    """(results, voxels); all zero if no label images were read."""
    shares: Sequence[sparse.csr_array]
    """For each volume of the probability images: (results, voxels)."""

    def rows(self, chosen: Sequence[int]) -> "Stack":
        return Stack(
            self.grid,
            self.voxels,
            self.labels[list(chosen)],
            [s[list(chosen)] for s in self.shares],
        )

    def renumbered(self, numbering: NDArray[np.integer]) -> "Stack":
        """With parcel k of result r moved to ``numbering[r, k]``, both counted from 0."""
        table = np.pad(numbering + 1, [(0, 0), (1, 0)]).astype(self.labels.dtype)
        n, every = len(numbering), sparse.vstack(self.shares, format="csr")
        return Stack(
            self.grid,
            self.voxels,
            np.array([new[row] for new, row in zip(table, self.labels, strict=True)]),
            [every[old * n + np.arange(n)] for old in np.argsort(numbering, axis=1).T],
        )

    def indices(self) -> NDArray[np.intp]:
        """(voxels, 3)."""
        return np.column_stack(np.unravel_index(self.voxels, self.grid.shape, order="F"))

    def image(self, values: NDArray[np.number]) -> Image:
        """The box round the voxels, with one row of `values` in each."""
        indices = self.indices()
        low = indices.min(axis=0)
        data = np.zeros((*(indices.max(axis=0) - low + 1), *values.shape[1:]), values.dtype)
        data[tuple((indices - low).T)] = values
        affine = self.grid.affine.copy()
        affine[:, 3] = affine @ [*low, 1]
        return Image(data, affine)


def _entries(image: Image, grid: Grid, path: PathLike) -> _Entries:
    if not image.oriented_like(grid.affine).grid.matches(grid):
        warn(f"{path} is on another grid than the first image, and is resampled to it.")
    flat = resample(image, grid, order=0).data.ravel(order="F")
    used = np.flatnonzero(flat != 0).astype(np.int32)
    return used, flat[used]


def _read_shares(path: PathLike, grid: Grid, n_volumes: int) -> list[_Entries]:
    own_grid, found = inspect_image(path)
    if found != n_volumes:
        raise InputError(
            f"{path} has {found} volumes, but the first image has {n_volumes}. They must match."
        )
    if own_grid.matches(grid):
        volumes: list[_Entries] = list(read_nonzero(path))
    else:
        volumes = [_entries(volume, grid, path) for volume in read_volumes(path)]
    volumes = [(used[~np.isnan(values)], values[~np.isnan(values)]) for used, values in volumes]
    for _, values in volumes:
        if len(values) and not -1e-3 <= values.min() <= values.max() <= 1.001:
            raise InputError(
                f"{path} holds values from {values.min():g} to {values.max():g}, and probabilities "
                "lie in 0 to 1. Divide counts by their total; compare labels without --fuzzy."
            )
    return volumes


def read_stack(
    label_files: Sequence[PathLike] = (), share_files: Sequence[PathLike] = (), n_threads: int = 1
) -> Stack:
    """Read label images, probability images, or one of each for every result."""
    grid = inspect_image([*label_files, *share_files][0])[0]
    n_volumes = inspect_image(share_files[0])[1] if share_files else 0
    labels = list(map_chunks(lambda f: _entries(load_labels(f), grid, f), label_files, n_threads))
    shares = list(map_chunks(lambda f: _read_shares(f, grid, n_volumes), share_files, n_threads))

    used = np.zeros(np.prod(grid.shape), bool)
    for indices, _ in (*labels, *(volume for result in shares for volume in result)):
        used[indices] = True
    used[0] |= not used.any()  # so that empty images still make a stack
    voxels, column = np.flatnonzero(used), np.cumsum(used, dtype=np.int32) - 1
    table = np.zeros((max(len(labels), len(shares)), len(voxels)), np.int32)
    for row, (indices, values) in zip(table, labels, strict=False):
        row[column[indices]] = values
    matrices = []
    for _ in range(n_volumes):
        parts = [result.pop(0) for result in shares]  # frees each as it is used
        starts = np.cumsum([0, *(len(indices) for indices, _ in parts)], dtype=np.int32)
        values = np.concatenate([values for _, values in parts], dtype=np.float32)
        columns = column[np.concatenate([indices for indices, _ in parts])]
        matrices.append(sparse.csr_array((values, columns, starts), table.shape))
    return Stack(grid, voxels, table, matrices)


def save_stack(stack: Stack, path: PathLike) -> Path:
    """Write a work file; it is no stored format."""
    parts = {
        f"{key}{n}": getattr(m, key)
        for n, m in enumerate(stack.shares)
        for key in ("data", "indices", "indptr")
    }
    with atomic_path(path) as partial:
        np.savez(
            partial,
            shape=stack.grid.shape,
            affine=stack.grid.affine,
            voxels=stack.voxels,
            labels=stack.labels,
            **parts,
        )
    return Path(path)


def load_stack(path: PathLike) -> Stack:
    with np.load(path) as file:
        labels, n_volumes = file["labels"], sum(key.startswith("data") for key in file)
        shares = [
            sparse.csr_array(
                (file[f"data{n}"], file[f"indices{n}"], file[f"indptr{n}"]), labels.shape
            )
            for n in range(n_volumes)
        ]
        return Stack(
            Grid(tuple(file["shape"].tolist()), file["affine"]), file["voxels"], labels, shares
        )
