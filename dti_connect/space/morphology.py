"""Binary morphology in mm, so that it means the same on any voxels."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..kernels.voxels import separable
from .images import Image


def distance_to(mask: Image, limit_mm: float) -> NDArray[np.float32]:
    """Millimetres from each voxel to the nearest true one. Beyond the limit, any larger number."""
    squares = [
        (size * np.arange(-(reach := int((limit_mm + 1e-3) / size)), reach + 1)) ** 2
        for size in mask.grid.voxel_size
    ]
    far = np.where(mask.data, np.float32(0), np.float32(1e20))
    return np.sqrt(separable(far[None], squares, least=True)[0])


def dilate(mask: Image, radius_mm: float) -> Image:
    if not mask.data.any():
        return mask
    grown = mask.with_data(np.zeros_like(mask.data))
    margin = int(radius_mm / mask.grid.voxel_size.min()) + 1
    near = distance_to(mask.cropped(mask.data, margin), radius_mm) <= radius_mm + 1e-3
    grown.cropped(mask.data, margin).data[...] = near
    return grown


def erode(mask: Image, radius_mm: float) -> Image:
    """The edge of the image does not erode: a clipped brain keeps its cut face."""
    return mask.with_data(~dilate(mask.with_data(~mask.data), radius_mm).data)


def close(mask: Image, radius_mm: float) -> Image:
    margin = int(np.ceil(radius_mm / mask.grid.voxel_size.min())) + 1
    padded = mask.with_data(np.pad(mask.data, margin))
    inner = (slice(margin, -margin),) * 3
    return mask.with_data(erode(dilate(padded, radius_mm), radius_mm).data[inner])


def largest_component(mask: Image) -> Image:
    labels, count = ndimage.label(mask.data)
    if count == 0:
        return mask
    return mask.with_data(labels == 1 + np.argmax(np.bincount(labels.ravel())[1:]))


def fill_holes(mask: Image) -> Image:
    """Fill what is enclosed in a slice along any axis: ventricles open to the outside in 3D."""
    whole = mask.with_data(mask.data.copy())
    if not mask.data.any():
        return whole
    mask, filled = mask.cropped(mask.data, 1), whole.cropped(mask.data, 1).data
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
    """Whether a face of the image cuts through the brain, more than through its stem."""
    inside = brain.data > 0
    area = max(np.count_nonzero(np.moveaxis(inside, axis, 0)[[0, -1]]) for axis in range(3))
    return bool(area > 0.05 * np.count_nonzero(inside) ** (2 / 3))


def otsu_threshold(values: NDArray[np.floating]) -> float:
    """The value that best splits `values` in two, ignoring the brightest outliers."""
    counts, edges = np.histogram(values, 256, (values.min(), np.percentile(values, 99.5)))
    centres = (edges[1:] + edges[:-1]) / 2
    below, mass = np.cumsum(counts)[:-1] / counts.sum(), np.cumsum(counts * centres) / counts.sum()
    between = (mass[-1] * below - mass[:-1]) ** 2 / np.maximum(below * (1 - below), 1e-12)
    return float(edges[1 + np.argmax(between)])
