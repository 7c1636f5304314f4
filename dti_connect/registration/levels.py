"""Hold a pair of images to be registered, and measure their similarity at one resolution."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..kernels.correlation import LocalCorrelation
from ..kernels.voxels import sample_lattice
from ..space.images import Affine, Grid, Image
from ..space.resampling import blurred_for, resample

_WINDOW_RADIUS_VOXELS = 3
_NOISE_LEVEL = 0.02
"""Local contrast below this fraction of the tissue's brightness counts for little."""


@dataclass(frozen=True)
class ImagePair:
    """A fixed and a moving image to be registered, each scaled so that its tissue is near 1."""

    fixed: Image
    moving: Image
    region: Image
    """The mask, or weights, of the part of the fixed image that the cost function covers."""
    moving_view: Grid | None = None
    """The moving image's field of view, if that truncates the brain. What is beyond is ignored."""
    any_sign: bool = False
    """Whether negative local correlation is a match too, as for images of different contrast."""
    n_threads: int = 1
    moving_ignored: Image | None = None
    """The mask of a part of the moving image that has no counterpart, such as a lesion."""

    def valid_weights(self, grid: Grid, affine: Affine) -> NDArray[np.float32]:
        """Return weights on a fixed-image grid: 1 where `affine` leads to valid moving voxels.

        They are 0 beyond the moving image's field of view, and in its ignored part.
        """
        weights = np.ones(grid.shape, np.float32)
        if self.moving_view:
            weights *= in_view(self.moving_view, grid, affine)
        if self.moving_ignored:
            weights *= 1 - resample(self.moving_ignored.moved(np.linalg.inv(affine)), grid).data
        return weights


def in_view(view: Grid, grid: Grid, affine: Affine) -> NDArray[np.float32]:
    """Return weights on `grid` that are 1 where `affine` leads into the field of view `view`.

    They fade to 0 at the outermost voxels of that field of view.
    """
    inner_shape = np.maximum(np.subtract(view.shape, 2), 1)
    inner = np.zeros(inner_shape + 2, np.float32)
    inner[1:-1, 1:-1, 1:-1] = 1
    return resample(Image(inner, np.linalg.inv(affine) @ view.affine), grid).data


class Level:
    """A pair of images at one resolution of a coarse-to-fine registration.

    `affine` is the best map so far from fixed points to moving ones. It decides which voxels count.
    """

    def __init__(self, pair: ImagePair, voxel_mm: float, affine: Affine) -> None:
        self.grid = pair.fixed.grid.with_voxel_size(voxel_mm)
        self.n_threads = pair.n_threads
        fixed = blurred_for(pair.fixed, 1.25 * voxel_mm)
        moving = blurred_for(pair.moving, 1.25 * voxel_mm)
        self._moving = np.ascontiguousarray(moving.data, np.float32)[None]
        self._world_to_moving = np.linalg.inv(moving.affine)
        weights = resample(blurred_for(pair.region, voxel_mm), self.grid).data
        weights = weights * pair.valid_weights(self.grid, affine)
        self._correlation = LocalCorrelation(
            resample(fixed, self.grid, extend=True).data,
            weights,
            _WINDOW_RADIUS_VOXELS,
            _NOISE_LEVEL**2,
            any_sign=pair.any_sign,
            n_threads=pair.n_threads,
        )
        self.n_voxels = max(float(weights.sum(dtype=float)), 1)
        """The total weight of the voxels that count."""

    def similarity(
        self, affine: Affine, displacement: NDArray[np.float32] | None = None
    ) -> tuple[float, NDArray[np.float32]]:
        """Return the squared local correlation (signed, from -1 to 1), and its gradient.

        Each voxel of the grid is moved by its (3, x, y, z) `displacement` in voxels, and then by
        `affine`. The (3, x, y, z) gradient is with respect to that displacement.
        """
        resampled = sample_lattice(
            self._moving,
            self._world_to_moving @ affine @ self.grid.affine,
            self.grid.shape,
            displacement=displacement,
            extend=True,
            n_threads=self.n_threads,
        )
        return self._correlation(resampled[0])
