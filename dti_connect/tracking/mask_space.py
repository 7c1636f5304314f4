"""Track with masks that lie in another space than the scan, and carry the results back to it.

This serves ``--xfm`` and ``--invxfm``, as in FSL's probtrackx2.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..space.images import Affine, Grid, Image, apply_affine
from ..space.resampling import resample, values_at
from ..space.transforms import PointMap, Warp
from .seeds import Seeds

_MOST_FITTED_POINTS = 5000
_AFFINE_TOLERANCE_MM = 0.01
"""A transform is treated as an affine if one matches it everywhere to within this distance."""
_INVERSE_TOLERANCE_MM = 0.01
_INVERSE_MOST_ITERATIONS = 100
_INVERSE_DAMPING = 0.6
_INVERSE_SPACING_VOXELS = 2
"""To carry an image back, a warp is inverted this many voxels apart, and interpolated between."""


def _closest_affine(transform: PointMap, brain: Image) -> tuple[Affine, float]:
    """Return the least-squares affine of a transform over the brain, and its worst error in mm."""
    corners = brain.cropped(brain.data).grid.corners()
    stride = brain.data.sum() // _MOST_FITTED_POINTS + 1
    points = np.vstack([brain.true_points()[::stride], corners + 0.1])
    design = np.column_stack([points, np.ones(len(points))])
    moved = transform(points)
    affine = np.eye(4)
    affine[:3] = np.linalg.lstsq(design, moved, rcond=None)[0].T.round(9)
    if not abs(np.linalg.det(affine)) > 1e-6:
        raise InputError(
            "The transform given as --xfm flattens the scan, so it cannot be inverted. Check that "
            "it was made for this scan."
        )
    return affine, np.abs(design @ affine[:3].T - moved).max()


class MaskSpace:
    """Carries points and images between the world space of the scan and that of the masks.

    Parameters
    ----------
    brain : Image
        The mask of the fit, in the scan's space.
    to_masks : callable, optional
        Maps (n, 3) points in mm from the scan's space to the masks'. By default both are the same.
    to_scan : callable, optional
        The inverse of `to_masks`. By default it is computed.
    """

    def __init__(
        self, brain: Image, to_masks: PointMap | None = None, to_scan: PointMap | None = None
    ) -> None:
        self._brain = brain
        self._given_inverse = to_scan
        self._affine_to_masks: Affine = np.eye(4)
        self._warp: PointMap | None = None
        # A fine grid in the scan's space, and where its voxels lie in the masks'. Made when needed.
        self._warped_grid: tuple[Grid, NDArray[np.floating]] | None = None
        if to_masks:
            self._affine_to_masks, error_mm = _closest_affine(to_masks, brain)
            if error_mm > _AFFINE_TOLERANCE_MM:
                self._warp = to_masks
        self._affine_to_scan = np.linalg.inv(self._affine_to_masks)

    @property
    def is_warped(self) -> bool:
        """Return whether the transform between the two spaces is non-linear."""
        return self._warp is not None

    def to_masks(self, points: NDArray[np.floating]) -> NDArray[np.floating]:
        """Map (n, 3) points in mm from the scan's space to the masks' space."""
        return self._warp(points) if self._warp else apply_affine(self._affine_to_masks, points)

    def to_scan(self, points: NDArray[np.floating]) -> NDArray[np.floating]:
        """Map (n, 3) points in mm from the masks' space to the scan's space.

        A warp whose inverse was not given is inverted by damped fixed-point iteration.
        """
        if self._warp and self._given_inverse:
            return self._given_inverse(points)
        estimates = apply_affine(self._affine_to_scan, points)
        if not self._warp:
            return estimates
        unconverged = np.arange(len(points))
        for _ in range(_INVERSE_MOST_ITERATIONS):
            errors = self.to_masks(estimates[unconverged]) - points[unconverged]
            estimates[unconverged] -= _INVERSE_DAMPING * errors @ self._affine_to_scan[:3, :3].T
            unconverged = unconverged[np.linalg.norm(errors, axis=1) > _INVERSE_TOLERANCE_MM]
            if not len(unconverged):
                break
        return estimates

    def seeds_in_scan(self, seeds: Seeds) -> Seeds:
        """Return seeds of the masks' space in the scan's space, with the same random streams."""
        points = self.to_scan(seeds.points).astype(np.float64)
        voxel_edges = self._affine_to_scan[:3, :3] @ seeds.voxel_edges
        return replace(seeds, points=points, voxel_edges=voxel_edges)

    def in_scan(self, labels: Image) -> Image:
        """Carry a mask or label image from the masks' space to the scan's space.

        An affine changes only the header. A warp resamples onto a fine grid around the brain.
        """
        if not self._warp:
            return labels.moved(self._affine_to_scan)
        if not self._warped_grid:
            voxel_mm = min(labels.grid.voxel_size.min(), self._brain.grid.voxel_size.min() / 2)
            grid = self._brain.cropped(self._brain.data, 2).grid.with_voxel_size(voxel_mm)
            self._warped_grid = grid, self._warp(grid.points())
        grid, points = self._warped_grid
        return Image(values_at(labels, points, order=0), grid.affine)

    def in_masks(self, image: Image, grid: Grid | None) -> Image:
        """Carry a 3D image from the scan's space to the masks' space, onto `grid` if given."""
        if not self._warp:
            moved = image.moved(self._affine_to_masks)
            return resample(moved, grid, order=0) if grid else moved
        grid = grid or image.moved(self._affine_to_masks).grid
        coarse = grid.with_voxel_size(_INVERSE_SPACING_VOXELS * grid.voxel_size.min())
        sources = self.to_scan(coarse.points().reshape(-1, 3)).reshape(*coarse.shape, 3)
        inverse = Warp.through(coarse, sources)
        return Image(values_at(image, inverse.on(grid), 0), grid.affine)
