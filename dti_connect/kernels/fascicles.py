"""Typed entry to the kernels of Poupon et al. 1999. Angles are in radians and lengths in mm."""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from ._fascicles import Plate, best_neighbours, propagate

OFFSETS = np.array([offset for offset in product((-1, 0, 1), repeat=3) if any(offset)])
"""(26, 3); n and 25 - n are opposite."""

_ON_THE_EDGE = 1e-6  # a neighbour on a cone's surface is in the cone, whatever the rounding
_ROWS, _COLUMNS = np.triu_indices(3)


def _squared_angles(a: NDArray[np.floating], b: NDArray[np.floating]) -> NDArray[np.float64]:
    return np.arccos(np.minimum(np.abs(a @ b.T), 1)) ** 2


class Lattice:
    """The true voxels of a mask as sites, in C order, with their 26 neighbours."""

    def __init__(self, mask: NDArray[np.bool_], affine: NDArray[np.floating]) -> None:
        rows = np.full(np.add(mask.shape, 2), -1, np.int32)
        voxels = np.argwhere(mask) + 1
        rows[tuple(voxels.T)] = np.arange(len(voxels))
        self.neighbours = np.column_stack([rows[tuple((voxels + o).T)] for o in OFFSETS])
        """(sites, 26); -1 outside the mask."""
        steps = OFFSETS @ affine[:3, :3].T
        self._nearness = 1 / np.linalg.norm(steps, axis=1)
        self._links = steps * self._nearness[:, None]

    def __len__(self) -> int:
        return len(self.neighbours)

    def plate(
        self,
        axes: NDArray[np.float64],
        state: NDArray[np.uint8],
        tensors: NDArray[np.floating],
        largest: NDArray[np.floating],
        alpha: float,
    ) -> Plate:
        """The energy of `state`, each site's row of (81, 3) `axes`, which it changes in place.

        `tensors` are (sites, 6) upper triangles of unit norm, and `largest` their eigenvalues.
        """
        if axes.shape != (81, 3) or not len(self) == len(state) == len(tensors) == len(largest):
            raise ValueError("axes, state and tensors do not match the lattice")
        along = self._links @ axes.T
        quadratic = axes[:, _ROWS] * axes[:, _COLUMNS] * np.where(_ROWS == _COLUMNS, 1, 2)
        return Plate(
            self.neighbours,
            _squared_angles(self._links, axes),
            _squared_angles(axes, axes),
            np.where(np.array([along, -along]) > -_ON_THE_EDGE, 0, np.inf),
            self._nearness,
            np.ascontiguousarray(tensors, float),
            np.ascontiguousarray(largest, float),
            np.ascontiguousarray(quadratic.T),
            alpha,
            state,
        )

    def best_neighbours(
        self, directions: NDArray[np.floating], aperture: float
    ) -> tuple[NDArray[np.int8], NDArray[np.float64], NDArray[np.bool_]]:
        """Three (sites, 2) arrays, forward and backward: the number of the best neighbour or -1;
        the bend of that link; and whether the cone holds any site at all."""
        if directions.shape != (len(self), 3):
            raise ValueError("each site needs one direction")
        best, bends = np.full((len(self), 2), -1, np.int8), np.full((len(self), 2), np.inf)
        has_cone = np.zeros(best.shape, np.uint8)
        best_neighbours(
            self.neighbours,
            self._links,
            self._nearness,
            np.ascontiguousarray(directions, float),
            np.cos(aperture) - _ON_THE_EDGE,
            best,
            bends,
            has_cone,
        )
        return best, bends, has_cone > 0

    def propagate(self, linked: NDArray[np.uint32], start: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The sites reached from `start`, always leaving by the side opposite to the entry.

        `linked` (sites, 2) has a bit for each linked neighbour, forward and backward.
        """
        if linked.shape != (len(self), 2) or start.shape != (len(self),):
            raise ValueError("links and start do not match the lattice")
        queued = np.repeat(start[:, None], 2, axis=1).astype(np.uint8)
        queue, reached = np.empty(queued.size, np.int32), np.zeros(len(self), np.uint8)
        length = int(queued.sum())
        queue[:length] = np.flatnonzero(queued)
        propagate(self.neighbours, linked, queue, length, queued, reached)
        return reached > 0
