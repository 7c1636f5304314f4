"""Binary morphology in mm, so that it means the same on any voxels."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .images import Image


def distance_to(mask: Image) -> NDArray[np.float64]:
    """Millimetres from each voxel to the nearest true one."""
    if not mask.data.any():
        return np.full(mask.data.shape, np.inf)
    return ndimage.distance_transform_edt(~mask.data, sampling=mask.grid.voxel_size)


def dilate(mask: Image, radius_mm: float) -> Image:
    if not mask.data.any():
        return mask
    grown = mask.with_data(np.zeros_like(mask.data))
    margin = int(radius_mm / mask.grid.voxel_size.min()) + 1
    near = distance_to(mask.cropped(mask.data, margin)) <= radius_mm + 1e-3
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
    filled = mask.data.copy()
    for axis in range(3):
        plane = ndimage.generate_binary_structure(3, 1)
        plane[(slice(None),) * axis + ([0, 2],)] = False
        filled |= ndimage.binary_fill_holes(mask.data, plane)
    return mask.with_data(filled)


def is_clipped(brain: Image) -> bool:
    """Whether a face of the image cuts through the brain, more than through its stem."""
    inside = brain.data > 0
    area = max(np.count_nonzero(np.take(inside, [0, -1], axis)) for axis in range(3))
    return bool(area > 0.05 * np.count_nonzero(inside) ** (2 / 3))


def otsu_threshold(values: NDArray[np.floating]) -> float:
    """The value that best splits `values` in two, ignoring the brightest outliers."""
    counts, edges = np.histogram(values, 256, (values.min(), np.percentile(values, 99.5)))
    centres = (edges[1:] + edges[:-1]) / 2
    below, mass = np.cumsum(counts)[:-1] / counts.sum(), np.cumsum(counts * centres) / counts.sum()
    between = (mass[-1] * below - mass[:-1]) ** 2 / np.maximum(below * (1 - below), 1e-12)
    return float(edges[1 + np.argmax(between)])
