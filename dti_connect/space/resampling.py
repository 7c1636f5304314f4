"""Interpolate images. Whatever lies outside an image is zero."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .images import Grid, Image

_CHUNK = 200_000

# SciPy is imported where it is used: `fit` and `track` seldom need it, and it doubles start-up.


def _interpolable(data: NDArray[Any], order: int) -> NDArray[Any]:
    return data if order == 0 else data.astype(np.float32, copy=False)


def resample(image: Image, grid: Grid, order: int = 1) -> Image:
    """Put a 3D image on another grid, by nearest neighbour (0), linearly (1) or cubically (3)."""
    turned = image.oriented_like(grid.affine)
    corner = np.rint(np.linalg.solve(turned.affine, grid.affine[:, 3])[:3]).astype(int)
    if (corner >= 0).all():  # a box cut from the same lattice needs no interpolation
        shifted = turned.affine.copy()
        shifted[:, 3] = turned.affine @ [*corner, 1]
        box = turned.data[tuple(slice(c, c + n) for c, n in zip(corner, grid.shape, strict=True))]
        if Grid(box.shape, shifted).matches(grid):
            return Image(_interpolable(box, order), grid.affine)
    from scipy import ndimage

    data = ndimage.affine_transform(
        _interpolable(image.data, order),
        np.linalg.inv(image.affine) @ grid.affine,
        output_shape=grid.shape,
        order=order,
        mode="grid-constant",
    )
    return Image(data, grid.affine)


def values_at(
    image: Image, points: NDArray[np.floating], order: int = 1, *, extend: bool = False
) -> NDArray[Any]:
    """Sample a 3D or 4D image at world points (..., 3). `extend` repeats the edge outwards."""
    from scipy import ndimage

    to_voxels = np.linalg.inv(image.affine).astype(points.dtype)
    voxels = to_voxels[:3, :3] @ points.reshape(-1, 3).T + to_voxels[:3, 3:]
    data = _interpolable(image.data, order)
    mode = "nearest" if extend else "grid-constant"
    volumes = [data] if data.ndim == 3 else np.moveaxis(data, 3, 0)
    values = [ndimage.map_coordinates(v, voxels, order=order, mode=mode) for v in volumes]
    return np.stack(values, axis=-1).reshape(points.shape[:-1] + data.shape[3:])


def smooth(image: Image, sigma_mm: float) -> Image:
    """Blur a 3D image with a Gaussian."""
    from scipy import ndimage

    sigma = sigma_mm / image.grid.voxel_size
    return image.with_data(ndimage.gaussian_filter(_interpolable(image.data, 1), sigma))


def at_voxel_size(image: Image, size_mm: float) -> Image:
    """Resample to cubic voxels, blurring first where they are larger than the image's."""
    excess = size_mm**2 - image.grid.voxel_size.min() ** 2
    blurred = smooth(image, 0.4 * np.sqrt(excess)) if excess > 0.1 else image
    return resample(blurred, image.grid.with_voxel_size(size_mm))


def labels_at(labels: Image, points: NDArray[np.floating]) -> NDArray[Any]:
    """Sample a label image at world points (..., 3), by a vote of the eight nearest voxels.

    Their trilinear weights give smoother borders than the nearest neighbour would.
    """
    padded = np.pad(labels.data, 2)
    to_voxels = np.linalg.inv(labels.affine).astype(points.dtype)
    flat, found = points.reshape(-1, 3), np.empty(points.size // 3, padded.dtype)
    corners = np.array(list(np.ndindex(2, 2, 2)))
    strides = np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1])
    table = np.ascontiguousarray(padded).ravel()
    for start in range(0, len(flat), _CHUNK):
        voxels = flat[start : start + _CHUNK] @ to_voxels[:3, :3].T + (to_voxels[:3, 3] + 2)
        voxels = voxels.clip(0, np.array(padded.shape, points.dtype) - 2)
        low = voxels.astype(np.intp)
        votes = table[(corners @ strides)[:, None] + low @ strides]
        mixed = np.flatnonzero((votes != votes[0]).any(axis=0))
        rest, rivals = (voxels[mixed] % 1), votes[:, mixed]
        weights = np.where(corners[:, None], rest, 1 - rest).prod(axis=2)
        support = [(weights * (rivals == rival)).sum(axis=0) for rival in rivals]
        votes[0, mixed] = rivals[np.argmax(support, axis=0), np.arange(len(mixed))]
        found[start : start + _CHUNK] = votes[0]
    return found.reshape(points.shape[:-1])
