"""Reduce susceptibility (EPI) distortion in a scan that has no fieldmap.

The scan is registered non-linearly to the T1w image, along its phase-encoding axis only. For scans
that have a fieldmap, see `fieldmap` and `unwarping`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..parallel import map_chunks
from ..registration.brains import pair_of_brains, working_voxel_mm
from ..registration.deformable import Stage, register_deformable
from ..registration.levels import ImagePair
from ..space.images import Grid, Image
from ..space.morphology import erode
from ..space.resampling import resample, values_at
from ..space.transforms import Warp

MIN_GAIN = 0.02
"""The warp is applied only if it raises the correlation with the T1w by this. Noise gives less."""


@dataclass(frozen=True)
class Distortion:
    """An estimated distortion, with the scan's correlation with the T1w before and after it."""

    warp: Warp
    """The map from points of the undistorted scan to points of the distorted one."""
    correlation_before: float
    correlation_after: float

    @property
    def helps(self) -> bool:
        """Return whether the warp improves the match with the T1w enough to be applied."""
        return self.correlation_after - self.correlation_before >= MIN_GAIN

    def summary(self) -> dict[str, bool | float]:
        """Return, for the sidecar, whether the warp is applied and the two correlations."""
        return {
            "Applied": self.helps,
            "CorrelationBefore": round(self.correlation_before, 3),
            "CorrelationAfter": round(self.correlation_after, 3),
        }


def estimate_distortion(
    scan_brain: Image,
    anatomy: Image,
    phase_axis: NDArray[np.floating],
    n_threads: int = 1,
    lesion: Image | None = None,
) -> Distortion:
    """Estimate a scan's distortion by registering it to the T1w along the phase-encoding axis.

    Parameters
    ----------
    scan_brain : Image
        The (x, y, z) T1-like brain image that was made from the diffusion scan.
    anatomy : Image
        The brain-extracted T1w image, already aligned rigidly to the scan. It may have any grid.
    phase_axis : (3,) array
        The direction of the phase encoding, in world axes.
    n_threads : int
        The number of threads. It does not change the result.
    lesion : Image, optional
        A mask, aligned like `anatomy`, of voxels to exclude from the cost function.

    Returns
    -------
    Distortion
        The displacement field in mm, and the correlations that show whether it helps.
    """
    voxel_mm = 1.5 * working_voxel_mm(anatomy)  # coarse voxels suffice: the distortion is smooth
    # Points move along a voxel axis of the fixed image, so the T1w is put on the scan's axes.
    on_scan_axes = pair_of_brains(
        scan_brain, anatomy, voxel_mm, fixed_lesion=lesion, moving_lesion=lesion
    )
    scan = on_scan_axes.fixed
    t1w = resample(on_scan_axes.moving, scan.grid)
    voxel_axis = int(np.abs(phase_axis @ scan.affine[:3, :3]).argmax())
    pair = ImagePair(fixed=t1w, moving=scan, region=on_scan_axes.region, n_threads=n_threads)
    stages = [Stage(2 * voxel_mm, 30, warp_sigma=1.0), Stage(voxel_mm, 30, warp_sigma=1.5)]
    warp = register_deformable(pair, np.eye(4), stages, voxel_axis)

    in_both = (t1w.data > 0.1 * t1w.data.max()) & (scan.data > 0.1)
    inside = erode(t1w.with_data(in_both), voxel_mm).data

    def correlation_with_t1w(values: NDArray[np.floating]) -> float:
        return float(np.corrcoef(t1w.data[inside], values[inside])[0, 1])

    unwarped = values_at(scan, warp.on(scan.grid))
    return Distortion(warp, correlation_with_t1w(scan.data), correlation_with_t1w(unwarped))


def unwarp(
    volumes: Iterable[Image], grid: Grid, warp: Warp, order: int, n_threads: int = 1
) -> Iterator[NDArray[np.float32]]:
    """Yield each volume resampled through a warp, with negative values set to 0.

    Parameters
    ----------
    volumes : iterable of Image
        The (x, y, z) images. Only a few are held in memory at a time.
    grid : Grid
        The grid of the results.
    warp : Warp
        The map from points of the results to points of the volumes, in world mm.
    order : int
        The interpolation: 0 for nearest neighbour, 1 for linear or 3 for cubic.
    n_threads : int
        The number of volumes to resample at once.
    """
    # With the axes reversed, the points are in the order in which the voxels are stored.
    points = np.ascontiguousarray(warp.on(grid).transpose(2, 1, 0, 3))

    def resample_volume(volume: Image) -> NDArray[np.float32]:
        return values_at(volume, points, order, extend=True).T.clip(0, None)

    return map_chunks(resample_volume, volumes, n_threads)
