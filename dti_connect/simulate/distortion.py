"""Simulate a fieldmap, and the susceptibility distortion that it causes in an EPI image."""

import numpy as np
from numpy.typing import NDArray

from ..space.images import Image

# The fieldmap is a sum of Gaussians. Each has an offset from the brain's centre (mm), a standard
# deviation (mm) and a height.
_GAUSSIANS = (
    ((0, 45, -20), 24, 1.0),  # over the sinuses
    ((48, -5, -30), 20, -0.7),  # over the ears
    ((-48, -5, -30), 20, -0.6),
    ((10, -50, 25), 45, 0.35),  # an imperfect shim
)


def fieldmap_at(points: NDArray[np.floating], centre: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return a simulated fieldmap at (..., 3) points in mm, for a brain with this `centre`.

    It has no unit, and peaks at about 1. Scale it to Hz or to voxels.
    """
    fieldmap = np.zeros(points.shape[:-1])
    for offset, sigma_mm, height in _GAUSSIANS:
        squared_distances = np.sum(((points - centre - offset) / sigma_mm) ** 2, axis=-1)
        fieldmap += height * np.exp(-0.5 * squared_distances)
    return fieldmap


def distorted(image: Image, voxels: NDArray[np.floating], axis: int) -> Image:
    """Simulate susceptibility distortion in an image, whose signal piles up or spreads out.

    Parameters
    ----------
    image : Image
        A 3D or 4D image.
    voxels : (x, y, z) array
        How far the signal of each voxel moves, in voxels.
    axis : int
        The phase-encoding axis: 0, 1 or 2.

    Returns
    -------
    Image
    """
    data = np.moveaxis(image.data.reshape(*image.grid.shape, -1), axis, 2)
    shifts = np.moveaxis(voxels, axis, 2)
    edges = np.arange(data.shape[2] + 1)
    cumulative = np.insert(data.cumsum(axis=2, dtype=float), 0, 0, axis=2)
    moved = np.empty(data.shape)
    # Each voxel receives all the signal that lay between the origins of its two edges.
    for line in np.ndindex(data.shape[:2]):
        moved_edges = edges + np.interp(edges, edges[1:] - 0.5, shifts[line])
        origins = np.interp(edges, moved_edges, edges)
        voxel = np.minimum(origins.astype(int), len(edges) - 2)
        within_voxel = (origins - voxel)[:, None] * data[line][voxel]
        moved[line] = np.diff(cumulative[line][voxel] + within_voxel, axis=0)
    return image.with_data(np.moveaxis(moved, 2, axis).reshape(image.data.shape).astype(np.float32))
