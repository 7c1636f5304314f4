"""Reduce EPI distortion by registering a scan to the T1w along its phase-encoding axis only."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..anatomy.ants_tools import Stage, register
from ..anatomy.tissues import working_voxel_mm
from ..space.images import Image, apply_affine
from ..space.morphology import erode
from ..space.resampling import at_voxel_size, resample, smooth, values_at
from ..space.transforms import Warp

MIN_GAIN = 0.02
"""The rise in correlation with the T1w that counts as help; noise alone gives less."""


@dataclass(frozen=True)
class Distortion:
    warp: Warp
    """From points of the undistorted scan to the distorted one."""
    correlation_before: float
    correlation_after: float

    @property
    def helps(self) -> bool:
        return self.correlation_after - self.correlation_before >= MIN_GAIN

    def summary(self) -> dict[str, bool | float]:
        return {
            "Applied": self.helps,
            "CorrelationBefore": round(self.correlation_before, 3),
            "CorrelationAfter": round(self.correlation_after, 3),
        }


def estimate_distortion(
    scan_brain: Image, anatomy: Image, phase_axis: NDArray[np.floating]
) -> Distortion:
    """`scan_brain` is T1-like, and `anatomy` already lies over it."""
    size = 1.5 * working_voxel_mm(anatomy)  # the distortion is smooth
    moving = at_voxel_size(scan_brain.canonical(), size)
    fixed = resample(smooth(anatomy, 0.4 * size), moving.grid)
    # ANTs restricts along world axes, so the voxel axes are passed off as those.
    plain = np.diag([size, size, size, 1])
    along = np.abs(phase_axis @ moving.affine[:3, :3]).argmax()
    stage = Stage("SyN", (30, 15), smoothness=5, only_axis=int(along))
    found = register(Image(fixed.data, plain), Image(moving.data, plain), [stage], np.eye(4))
    points = found.to_moving(Image(fixed.data, plain).grid.points())
    points = apply_affine(moving.affine @ np.linalg.inv(plain), points)

    inside = erode(
        fixed.with_data((fixed.data > 0.1 * fixed.data.max()) & (moving.data > 0)), size
    ).data
    before, after = (
        float(np.corrcoef(fixed.data[inside], values[inside])[0, 1])
        for values in (moving.data, values_at(moving, points))
    )
    return Distortion(Warp.through(moving.grid, points), before, after)


def unwarp(image: Image, warp: Warp, order: int) -> Image:
    """Resample a 3D or 4D image *in place*, on its own grid."""
    voxels = apply_affine(np.linalg.inv(image.affine), warp(image.grid.points()))
    coordinates = np.ascontiguousarray(np.moveaxis(voxels, -1, 0))
    for index in np.ndindex(image.data.shape[3:]):
        volume = image.data[(..., *index)]
        volume[...] = ndimage.map_coordinates(
            volume, coordinates, order=order, mode="nearest"
        ).clip(0, None)
    return image
