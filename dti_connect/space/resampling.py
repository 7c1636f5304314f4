"""Interpolate images. Whatever lies outside an image is zero."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.voxels import VOTE, gaussian, sample_lattice, sample_points, separable
from .images import Grid, Image, apply_affine

# Only the nearest neighbour needs SciPy, which would double the start-up of `fit` and `track`.


def _channels(data: NDArray[Any]) -> NDArray[Any]:
    return data[None] if data.ndim == 3 else np.moveaxis(data, 3, 0)


def _like(data: NDArray[Any], channels: NDArray[Any]) -> NDArray[Any]:
    return channels[0] if data.ndim == 3 else np.moveaxis(channels, 0, -1)


def _on_same_lattice(image: Image, grid: Grid, extend: bool) -> NDArray[Any] | None:
    """A grid whose voxels are the image's own needs only cutting and padding."""
    turned = image.oriented_like(grid.affine)
    low = np.rint(np.linalg.solve(turned.affine, grid.affine[:, 3])[:3]).astype(int)
    shifted, high = turned.affine.copy(), low + grid.shape
    shifted[:, 3] = turned.affine @ [*low, 1]
    start, stop = np.maximum(low, 0), np.minimum(high, turned.grid.shape)
    if (start >= stop).any() or not Grid(grid.shape, shifted).matches(grid):
        return None
    box = turned.data[tuple(map(slice, start, stop))]
    if box.shape[:3] == grid.shape:
        return box
    margins = [*zip(start - low, high - stop, strict=True), (0, 0)][: box.ndim]
    return np.pad(box, margins, "edge" if extend else "constant")


def resample(image: Image, grid: Grid, order: int = 1, *, extend: bool = False) -> Image:
    """Put an image on another grid, by nearest neighbour (0), linearly (1) or cubically (3).

    The last two take a 4D image too, and with `extend` they repeat its edge outwards.
    """
    if (same := _on_same_lattice(image, grid, extend)) is not None:
        return Image(same if order == 0 else same.astype(np.float32, copy=False), grid.affine)
    to_voxels = np.linalg.inv(image.affine) @ grid.affine
    if order:
        values = sample_lattice(_channels(image.data), to_voxels, grid.shape, order, extend=extend)
        return Image(_like(image.data, values), grid.affine)
    from scipy import ndimage

    data = ndimage.affine_transform(
        image.data, to_voxels, output_shape=grid.shape, order=0, mode="grid-constant"
    )
    return Image(data, grid.affine)


def values_at(
    image: Image, points: NDArray[np.floating], order: int = 1, *, extend: bool = False
) -> NDArray[Any]:
    """Sample a 3D or 4D image at world points (..., 3). `extend` repeats the edge outwards."""
    to_voxels, flat = np.linalg.inv(image.affine), points.reshape(-1, 3)
    if order:
        values = sample_points(_channels(image.data), to_voxels, flat, order, extend=extend)
    else:
        from scipy import ndimage

        voxels, mode = apply_affine(to_voxels, flat).T, "nearest" if extend else "grid-constant"
        values = np.array(
            [ndimage.map_coordinates(v, voxels, order=0, mode=mode) for v in _channels(image.data)]
        )
    return values.T.reshape(points.shape[:-1] + image.data.shape[3:])


def smooth(image: Image, sigma_mm: float | NDArray[np.floating]) -> Image:
    """Blur with a Gaussian, which may have a width for each axis."""
    return filtered(image, [gaussian(sigma) for sigma in sigma_mm / image.grid.voxel_size])


def filtered(image: Image, weights: Sequence[NDArray[np.floating]]) -> Image:
    """Convolve along each voxel axis in turn."""
    return image.with_data(_like(image.data, separable(_channels(image.data), weights)))


def at_voxel_size(image: Image, size_mm: float) -> Image:
    """Resample to cubic voxels, blurring first where they are larger than the image's."""
    return resample(blurred_for(image, size_mm), image.grid.with_voxel_size(size_mm))


def blurred_for(image: Image, size_mm: float) -> Image:
    """Without the detail that voxels of this size could not hold."""
    excess = np.maximum(size_mm**2 - image.grid.voxel_size**2, 0)
    return smooth(image, 0.4 * np.sqrt(excess)) if excess.max() > 0.02 * size_mm**2 else image


def labels_at(labels: Image, points: NDArray[np.floating]) -> NDArray[Any]:
    """Sample a label image at world points (..., 3), by a vote of the eight nearest voxels.

    Their trilinear weights give smoother borders than the nearest neighbour would.
    """
    # The voxels hold the labels' ranks, which single precision keeps whatever their values.
    names = np.union1d(labels.data, [0]).astype(labels.data.dtype)
    ranks = np.searchsorted(names, np.pad(labels.data, 1))
    to_voxels = np.linalg.inv(labels.affine)
    to_voxels[:3, 3] += 1
    found = sample_points(ranks[None], to_voxels, points.reshape(-1, 3), VOTE, extend=True)
    return names[found.astype(np.intp)].reshape(points.shape[:-1])
