"""Spatial transforms. They map *points*, in world RAS+ mm."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .images import Affine, Grid, Image, apply_affine
from .resampling import resample, values_at

PointMap = Callable[[NDArray[np.floating]], NDArray[np.floating]]

_NEAR_MM, _MOST_ITERATIONS = 0.005, 200
_DAMPING = 0.5
"""The search for a point converges where the warp stretches by less than 2 over this."""


@dataclass(frozen=True, eq=False)
class Warp:
    """A non-linear map, as an (x, y, z, 3) image of the mm that each point moves."""

    displacement: Image

    @classmethod
    def through(cls, grid: Grid, destinations: NDArray[np.floating]) -> "Warp":
        """The warp that takes each voxel of `grid` to its row of `destinations`."""
        return cls(Image((destinations - grid.points()).astype(np.float32), grid.affine))

    def __call__(self, points: NDArray[np.floating]) -> NDArray[np.floating]:
        return points + values_at(self.displacement, points, extend=True)

    def on(self, grid: Grid) -> NDArray[np.floating]:
        """Where each voxel of a grid goes."""
        return grid.points() + resample(self.displacement, grid, extend=True).data

    def undone(self, points: NDArray[np.floating]) -> NDArray[np.floating]:
        """The (..., 3) points that the warp takes to these."""
        targets = points.reshape(-1, 3).astype(np.float32)
        found = targets - values_at(self.displacement, targets, extend=True)
        unsettled = np.arange(len(targets))
        for _ in range(_MOST_ITERATIONS):
            miss = self(found[unsettled]) - targets[unsettled]
            found[unsettled] -= _DAMPING * miss
            unsettled = unsettled[np.einsum("ij,ij->i", miss, miss) > _NEAR_MM**2]
            if not len(unsettled):
                break
        return found.reshape(points.shape)

    def volume_ratios(self) -> NDArray[np.floating]:
        """The Jacobian determinant at each voxel. Where it is not positive, the warp folds."""
        grid = self.displacement.grid
        x, y, z = np.gradient(self.on(grid), axis=(0, 1, 2))
        return np.einsum("...i,...i", x, np.cross(y, z)) / np.linalg.det(grid.affine[:3, :3])


@dataclass(frozen=True)
class Registration:
    """Points of the fixed image reach the moving one through `warp` and then `affine`."""

    affine: Affine
    warp: Warp

    def to_moving(self, grid: Grid) -> NDArray[np.floating]:
        return apply_affine(self.affine.astype(np.float32), self.warp.on(grid))

    def to_fixed(self, grid: Grid) -> NDArray[np.floating]:
        return self.warp.undone(Grid(grid.shape, np.linalg.inv(self.affine) @ grid.affine).points())
