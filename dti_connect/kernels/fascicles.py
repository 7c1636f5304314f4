"""Regularise a direction map and link its voxels into fascicles (Poupon et al. 1999).

A site is a voxel of the white matter, and a link joins it to one of its 26 neighbours. A link's
bend is the square of the largest angle among the link and the two sites' directions, divided by
the link's length. Angles are in radians and lengths in mm.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from ._fascicles import Plate, best_neighbours, propagate

OFFSETS = np.array([offset for offset in product((-1, 0, 1), repeat=3) if any(offset)])
"""The (26, 3) voxel offsets of a site's neighbours. Numbers n and 25 - n are opposite."""

_COSINE_TOLERANCE = 1e-6  # so that rounding never excludes a neighbour on a cone's surface
_ROWS, _COLUMNS = np.triu_indices(3)


def _squared_angles(a: NDArray[np.floating], b: NDArray[np.floating]) -> NDArray[np.float64]:
    """Return the squared angle between each row of `a` and each row of `b`, ignoring signs."""
    return np.arccos(np.minimum(np.abs(a @ b.T), 1)) ** 2


class Lattice:
    """The voxels of a mask, numbered as sites in C order, each with its 26 neighbours."""

    def __init__(self, mask: NDArray[np.bool_], affine: NDArray[np.floating]) -> None:
        rows = np.full(np.add(mask.shape, 2), -1, np.int32)
        voxels = np.argwhere(mask) + 1
        rows[tuple(voxels.T)] = np.arange(len(voxels))
        self.neighbours = np.column_stack([rows[tuple((voxels + offset).T)] for offset in OFFSETS])
        """The (sites, 26) index of each site's neighbours, or -1 outside the mask."""
        steps = OFFSETS @ affine[:3, :3].T
        self._inverse_lengths = 1 / np.linalg.norm(steps, axis=1)
        self._link_directions = steps * self._inverse_lengths[:, None]

    def __len__(self) -> int:
        return len(self.neighbours)

    def spaghetti_plate(
        self,
        axes: NDArray[np.float64],
        axis_indices: NDArray[np.uint8],
        tensors: NDArray[np.floating],
        largest_eigenvalues: NDArray[np.floating],
        alpha: float,
    ) -> Plate:
        """Return Poupon's "spaghetti plate" energy of a direction map, ready to be minimised.

        Parameters
        ----------
        axes : (81, 3) array
            The unit vectors among which each site's direction is chosen.
        axis_indices : (sites,) array
            Each site's row of `axes`. The minimisation changes it in place.
        tensors : (sites, 6) array
            The upper triangles of the tensors, scaled to unit norm.
        largest_eigenvalues : (sites,) array
            The largest eigenvalue of each scaled tensor.
        alpha : float
            The weight of the fit to the tensors, against the bends.
        """
        lengths = {len(axis_indices), len(tensors), len(largest_eigenvalues)}
        if axes.shape != (81, 3) or lengths != {len(self)}:
            raise ValueError("axes, axis_indices and tensors do not match the lattice")
        cosines = self._link_directions @ axes.T
        quadratic = axes[:, _ROWS] * axes[:, _COLUMNS] * np.where(_ROWS == _COLUMNS, 1, 2)
        return Plate(
            self.neighbours,
            _squared_angles(self._link_directions, axes),
            _squared_angles(axes, axes),
            np.where(np.array([cosines, -cosines]) > -_COSINE_TOLERANCE, 0, np.inf),
            self._inverse_lengths,
            np.ascontiguousarray(tensors, float),
            np.ascontiguousarray(largest_eigenvalues, float),
            np.ascontiguousarray(quadratic.T),
            alpha,
            axis_indices,
        )

    def best_neighbours(
        self, directions: NDArray[np.floating], aperture: float
    ) -> tuple[NDArray[np.int8], NDArray[np.float64], NDArray[np.bool_]]:
        """Find the neighbour that each site can link to with least bend, forward and backward.

        Parameters
        ----------
        directions : (sites, 3) array
            Unit vectors in world axes.
        aperture : float
            The largest angle, in radians, between a link and the direction at either of its ends.

        Returns
        -------
        best : (sites, 2) array
            The best neighbour's row of `OFFSETS`, or -1 if there is none.
        bends : (sites, 2) array
            The bend of that link, or infinity.
        has_cone : (sites, 2) array
            Whether any site at all lies within `aperture` of the site's own direction.
        """
        if directions.shape != (len(self), 3):
            raise ValueError("each site needs one direction")
        best = np.full((len(self), 2), -1, np.int8)
        bends = np.full((len(self), 2), np.inf)
        has_cone = np.zeros(best.shape, np.uint8)
        best_neighbours(
            self.neighbours,
            self._link_directions,
            self._inverse_lengths,
            np.ascontiguousarray(directions, float),
            np.cos(aperture) - _COSINE_TOLERANCE,
            best,
            bends,
            has_cone,
        )
        return best, bends, has_cone > 0

    def propagate(self, linked: NDArray[np.uint32], start: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Return which sites are reached from the `start` sites, by following links onwards.

        A site is always left by the side opposite to the one by which it was entered. `linked` is
        (sites, 2), forward and backward, with one bit set for each linked neighbour.
        """
        if linked.shape != (len(self), 2) or start.shape != (len(self),):
            raise ValueError("links and start do not match the lattice")
        queued = np.repeat(start[:, None], 2, axis=1).astype(np.uint8)
        queue = np.empty(queued.size, np.int32)
        reached = np.zeros(len(self), np.uint8)
        length = int(queued.sum())
        queue[:length] = np.flatnonzero(queued)
        propagate(self.neighbours, linked, queue, length, queued, reached)
        return reached > 0
