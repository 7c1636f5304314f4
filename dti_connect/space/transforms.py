"""Spatial transforms. They map *points*, in world RAS+ mm."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .images import Affine, Grid, Image, apply_affine
from .resampling import resample, values_at

PointMap = Callable[[NDArray[np.floating]], NDArray[np.floating]]

_INVERSE_TOLERANCE_MM = 0.005
_MOST_ITERATIONS = 200
_DAMPING = 0.5
"""The inversion of a warp converges wherever it stretches space by less than 2 / _DAMPING."""


@dataclass(frozen=True, eq=False)
class Warp:
    """A non-linear transform, stored as an (x, y, z, 3) displacement field in mm."""

    displacement: Image

    @classmethod
    def through(cls, grid: Grid, destinations: NDArray[np.floating]) -> "Warp":
        """Return the warp that takes each voxel of `grid` to its (x, y, z, 3) `destinations`."""
        return cls(Image((destinations - grid.points()).astype(np.float32), grid.affine))

    def __call__(self, points: NDArray[np.floating]) -> NDArray[np.floating]:
        """Return where the warp takes (..., 3) world points."""
        return points + values_at(self.displacement, points, extend=True)

    def on(self, grid: Grid) -> NDArray[np.floating]:
        """Return the (x, y, z, 3) world points to which the warp takes the voxels of a grid."""
        return grid.points() + resample(self.displacement, grid, extend=True).data

    def undone(self, points: NDArray[np.floating]) -> NDArray[np.floating]:
        """Return the (..., 3) points that the warp takes to `points`, by fixed-point iteration."""
        targets = points.reshape(-1, 3).astype(np.float32)
        sources = targets - values_at(self.displacement, targets, extend=True)
        unconverged = np.arange(len(targets))
        for _ in range(_MOST_ITERATIONS):
            errors = self(sources[unconverged]) - targets[unconverged]
            sources[unconverged] -= _DAMPING * errors
            unconverged = unconverged[
                np.einsum("ij,ij->i", errors, errors) > _INVERSE_TOLERANCE_MM**2
            ]
            if not len(unconverged):
                break
        return sources.reshape(points.shape)

    def jacobian_determinants(self) -> NDArray[np.floating]:
        """Return the Jacobian determinant at each voxel, which is negative where the warp folds."""
        grid = self.displacement.grid
        x, y, z = np.gradient(self.on(grid), axis=(0, 1, 2))
        return np.einsum("...i,...i", x, np.cross(y, z)) / np.linalg.det(grid.affine[:3, :3])


@dataclass(frozen=True)
class Registration:
    """A transform from the fixed image to the moving one: first `warp`, and then `affine`."""

    affine: Affine
    warp: Warp

    def to_moving(self, grid: Grid) -> NDArray[np.floating]:
        """Return the (x, y, z, 3) points of the moving image that match a fixed grid's voxels."""
        return apply_affine(self.affine.astype(np.float32), self.warp.on(grid))

    def to_fixed(self, grid: Grid) -> NDArray[np.floating]:
        """Return the (x, y, z, 3) points of the fixed image that match a moving grid's voxels."""
        return self.warp.undone(Grid(grid.shape, np.linalg.inv(self.affine) @ grid.affine).points())
