"""Spatial transforms. They map *points*, in world RAS+ mm."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .images import Grid, Image
from .resampling import values_at

PointMap = Callable[[NDArray[np.floating]], NDArray[np.floating]]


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
