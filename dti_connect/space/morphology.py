"""Binary morphology in mm, so that it means the same on any voxels."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..kernels.voxels import separable_filter
from .images import Image


def distance_to(mask: Image, limit_mm: float) -> NDArray[np.float32]:
    """Return each voxel's distance to a mask in mm. Beyond `limit_mm` it is any larger number."""
    squares = []
    for size in mask.grid.voxel_size:
        reach = int((limit_mm + 1e-3) / size)
        squares.append((size * np.arange(-reach, reach + 1)) ** 2)
    far = np.where(mask.data, np.float32(0), np.float32(1e20))
    return np.sqrt(separable_filter(far[None], squares, least=True)[0])


def dilate(mask: Image, radius_mm: float) -> Image:
    """Return a mask grown by a sphere of this radius."""
    if not mask.data.any():
        return mask
    grown = mask.with_data(np.zeros_like(mask.data))
    margin = int(radius_mm / mask.grid.voxel_size.min()) + 1
    near = distance_to(mask.cropped(mask.data, margin), radius_mm) <= radius_mm + 1e-3
    grown.cropped(mask.data, margin).data[...] = near
    return grown


def erode(mask: Image, radius_mm: float) -> Image:
    """Return a mask shrunk by a sphere of this radius, but not from the edge of the image.

    A brain that the field of view truncates therefore keeps its cut face.
    """
    return mask.with_data(~dilate(mask.with_data(~mask.data), radius_mm).data)


def close(mask: Image, radius_mm: float) -> Image:
    """Return a mask dilated and then eroded, which fills gaps narrower than twice the radius."""
    margin = int(np.ceil(radius_mm / mask.grid.voxel_size.min())) + 1
    padded = mask.with_data(np.pad(mask.data, margin))
    inner = (slice(margin, -margin),) * 3
    return mask.with_data(erode(dilate(padded, radius_mm), radius_mm).data[inner])


def largest_component(mask: Image) -> Image:
    """Return the largest part of a mask whose voxels are joined by their faces."""
    labels, count = ndimage.label(mask.data)
    if count == 0:
        return mask
    return mask.with_data(labels == 1 + np.argmax(np.bincount(labels.ravel())[1:]))


def fill_holes(mask: Image) -> Image:
    """Return a mask with every hole filled that is enclosed within a slice along any axis.

    Filling in 3D would miss the ventricles, which open to the outside.
    """
    whole = mask.with_data(mask.data.copy())
    if not mask.data.any():
        return whole
    filled = whole.cropped(mask.data, 1).data
    mask = mask.cropped(mask.data, 1)
    for axis in range(3):
        plane = ndimage.generate_binary_structure(3, 1)
        plane[(slice(None),) * axis + ([0, 2],)] = False
        gaps, count = ndimage.label(~mask.data, plane)
        enclosed = np.ones(count + 1, bool)
        for other in {0, 1, 2} - {axis}:
            enclosed[gaps.take([0, -1], other)] = False
        filled |= enclosed[gaps]
    return whole


def is_clipped(brain: Image) -> bool:
    """Return whether the field of view cuts through more of the brain than its stem."""
    inside = brain.data > 0
    area = max(np.count_nonzero(np.moveaxis(inside, axis, 0)[[0, -1]]) for axis in range(3))
    return bool(area > 0.05 * np.count_nonzero(inside) ** (2 / 3))


def otsu_threshold(values: NDArray[np.floating]) -> float:
    """Return Otsu's threshold between dark and bright values, ignoring the brightest 0.5%."""
    counts, edges = np.histogram(values, 256, (values.min(), np.percentile(values, 99.5)))
    centres = (edges[1:] + edges[:-1]) / 2
    below = np.cumsum(counts)[:-1] / counts.sum()
    mass = np.cumsum(counts * centres) / counts.sum()
    between = (mass[-1] * below - mass[:-1]) ** 2 / np.maximum(below * (1 - below), 1e-12)
    return float(edges[1 + np.argmax(between)])
