"""Turn a seed mask or a list of coordinates into the points from which streamlines start."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, warn
from ..space.images import Image, apply_affine

_LEAST_FRACTION_IN_BRAIN = 0.95
"""A warning is given if a smaller fraction of the seeds lies inside the mask of the fit."""


@dataclass(frozen=True, eq=False)
class Seeds:
    """The points from which streamlines start."""

    points: NDArray[np.float64]
    """(seeds, 3) positions in world mm."""
    ids: NDArray[np.int64]
    """(seeds,) keys of the random streams, so that no seed's streamlines depend on other seeds."""
    voxel_edges: NDArray[np.floating]
    """(3, 3) whose columns are the edges of a seed voxel in world mm. Jitter stays within it."""


def as_seeds(seeds: Seeds | Image | ArrayLike, default_voxel: Image) -> Seeds:
    """Return seeds at the centres of a mask's voxels, or at (n, 3) coordinates in world mm.

    Coordinates have no voxel of their own to be jittered in, and take that of `default_voxel`.
    """
    if isinstance(seeds, Seeds):
        return seeds
    if isinstance(seeds, Image):
        mask = seeds.with_data(seeds.data != 0)
        result = Seeds(mask.true_points(), mask.voxel_ids(), mask.canonical().affine[:3, :3])
    else:
        points = np.atleast_2d(np.asarray(seeds, float))
        if points.shape[1:] != (3,) or not np.isfinite(points).all():
            raise InputError("Seed coordinates must be rows of three finite numbers: x y z in mm.")
        ids = np.arange(len(points))
        result = Seeds(points, ids, default_voxel.canonical().affine[:3, :3])
    if not len(result.points):
        raise InputError("The seed mask is empty. Check its threshold or label.")
    return result


def fraction_inside(points: NDArray[np.floating], brain: Image) -> float:
    """Return the fraction of (n, 3) points in world mm that lie inside a brain mask."""
    voxels = np.rint(apply_affine(np.linalg.inv(brain.affine), points))
    on_grid = ((voxels >= 0) & (voxels < brain.data.shape)).all(axis=1)
    voxels = voxels[on_grid].astype(int)
    return float(brain.data[tuple(voxels.T)].sum() / max(len(points), 1))


def check_seeds_in_brain(seeds: Seeds, brain: Image) -> None:
    """Raise an error if no seed lies in the mask of the fit, and warn if over 5% lie outside."""
    fraction = fraction_inside(seeds.points, brain)
    if fraction == 0:
        raise InputError(
            "No seed lies inside the mask of the fit. The seeds must be in the scan's world "
            "space, or come with a transform to it."
        )
    if fraction < _LEAST_FRACTION_IN_BRAIN:
        warn(
            f"{1 - fraction:.0%} of the seeds lie outside the mask of the fit, so no streamline "
            "can start from them. Check that the seeds line up with the scan."
        )
