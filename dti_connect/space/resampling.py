"""Interpolate images. Whatever lies outside an image is zero."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..kernels.voxels import VOTE, gaussian_weights, sample_lattice, sample_points, separable_filter
from .images import Grid, Image, apply_affine

# SciPy is imported only to resample by nearest neighbour, because it would double
# the start-up of `fit` and `track`.


def _channels(data: NDArray[Any]) -> NDArray[Any]:
    """Return 3D or 4D data as (volumes, x, y, z), which is the layout of the kernels."""
    return data[None] if data.ndim == 3 else np.moveaxis(data, 3, 0)


def _like(data: NDArray[Any], channels: NDArray[Any]) -> NDArray[Any]:
    """Return (volumes, x, y, z) `channels` in the layout that `data` has."""
    return channels[0] if data.ndim == 3 else np.moveaxis(channels, 0, -1)


def _on_same_lattice(image: Image, grid: Grid, extend: bool) -> NDArray[Any] | None:
    """Return the image cropped and padded to a grid, or None if that needs interpolation."""
    first_voxel = np.linalg.solve(image.affine, grid.affine[:, 3])
    if np.abs(first_voxel - np.rint(first_voxel)).max() > 0.05:  # the quickest way to rule it out
        return None
    turned = image.oriented_like(grid.affine)
    low = np.rint(np.linalg.solve(turned.affine, grid.affine[:, 3])[:3]).astype(int)
    high = low + grid.shape
    shifted = turned.affine.copy()
    shifted[:, 3] = turned.affine @ [*low, 1]
    start = np.maximum(low, 0)
    stop = np.minimum(high, turned.grid.shape)
    if (start >= stop).any() or not Grid(grid.shape, shifted).matches(grid):
        return None
    box = turned.data[tuple(map(slice, start, stop))]
    if box.shape[:3] == grid.shape:
        return box
    margins = [*zip(start - low, high - stop, strict=True), (0, 0)][: box.ndim]
    return np.pad(box, margins, "edge" if extend else "constant")


def resample(image: Image, grid: Grid, order: int = 1, *, extend: bool = False) -> Image:
    """Resample an image to another grid in the same world space.

    Parameters
    ----------
    image : Image
        3D, or 4D if `order` is not 0.
    grid : Grid
    order : int
        0 for nearest neighbour, 1 for trilinear and 3 for cubic interpolation.
    extend : bool
        Repeat the edge of the image outwards, in place of zeros. `order` must not be 0.

    Returns
    -------
    Image
        Float32, except that nearest neighbour keeps the image's type.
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


def _nearest(channels: NDArray[Any], voxels: NDArray[np.floating], extend: bool) -> NDArray[Any]:
    """Return the (channels, n) values of the voxels that lie nearest to (n, 3) coordinates."""
    nearest = np.floor(np.ascontiguousarray(voxels.T) + 0.5)
    last = np.subtract(channels.shape[1:], 1)[:, None]
    inside = np.fmin(np.fmax(nearest, 0), last)  # unlike clip, these also replace NaN
    values = channels[:, *inside.astype(np.intp)]
    if not extend:
        values[:, (inside != nearest).any(axis=0)] = 0
    return values


def _memory_order(points: NDArray[np.floating]) -> Literal["C", "F"]:
    """Return the order in which (..., 3) points can be listed without copying them."""
    return "F" if points.ndim > 2 and np.isfortran(points) else "C"


def values_at(
    image: Image, points: NDArray[np.floating], order: int = 1, *, extend: bool = False
) -> NDArray[Any]:
    """Return the values of a 3D or 4D image at (..., 3) world points.

    `order` and `extend` are as for `resample`. A 4D image gives a last axis for its volumes.
    """
    to_voxels = np.linalg.inv(image.affine)
    layout = _memory_order(points)
    flat = points.reshape(-1, 3, order=layout)
    if order:
        values = sample_points(_channels(image.data), to_voxels, flat, order, extend=extend)
    else:
        values = _nearest(_channels(image.data), apply_affine(to_voxels, flat), extend)
    return values.T.reshape(points.shape[:-1] + image.data.shape[3:], order=layout)


def smooth(image: Image, sigma_mm: float | NDArray[np.floating]) -> Image:
    """Return an image smoothed by a Gaussian, whose sigma in mm may differ for each axis."""
    return filtered(image, [gaussian_weights(sigma) for sigma in sigma_mm / image.grid.voxel_size])


def filtered(image: Image, weights: Sequence[NDArray[np.floating]]) -> Image:
    """Return an image convolved with a 1D kernel of `weights` along each voxel axis in turn."""
    return image.with_data(_like(image.data, separable_filter(_channels(image.data), weights)))


def at_voxel_size(image: Image, size_mm: float) -> Image:
    """Return an image resampled to cubic voxels, and smoothed first where that downsamples it."""
    return resample(blurred_for(image, size_mm), image.grid.with_voxel_size(size_mm))


def blurred_for(image: Image, size_mm: float) -> Image:
    """Return an image smoothed so that it can be sampled at `size_mm` without aliasing."""
    excess = np.maximum(size_mm**2 - image.grid.voxel_size**2, 0)
    return smooth(image, 0.4 * np.sqrt(excess)) if excess.max() > 0.02 * size_mm**2 else image


def labels_at(labels: Image, points: NDArray[np.floating]) -> NDArray[Any]:
    """Sample a label image at world points (..., 3), by a vote of the eight nearest voxels.

    Their trilinear weights give smoother borders than the nearest neighbour would.
    """
    # The voxels hold the labels' ranks, which single precision keeps whatever their values.
    names = np.union1d(labels.data, [0]).astype(labels.data.dtype)
    ranks = np.searchsorted(names, np.pad(labels.data, 1).T).T  # in the order of a file
    to_voxels = np.linalg.inv(labels.affine)
    to_voxels[:3, 3] += 1
    layout = _memory_order(points)
    flat = points.reshape(-1, 3, order=layout)
    found = sample_points(ranks[None], to_voxels, flat, VOTE, extend=True)
    return names.take(found[0].astype(np.intp)).reshape(points.shape[:-1], order=layout)
