"""Interpolate and filter (channels, x, y, z) arrays, with the kernels of `_voxels.pyx`."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..parallel import in_parts
from .dispatch import load_kernel

VOTE = 0
"""The interpolation order for labels: the one with most trilinear weight in eight voxels wins."""

_SPLINE_PAD = 3  # voxels; the same as PAD in _voxels.pyx
_MAX_LANES = 16  # the values in the widest SIMD vector
# The inverse of the cubic B-spline's own filter, cut where it falls below 1e-5.
_PREFILTER = np.sqrt(3) * (np.sqrt(3) - 2) ** np.abs(np.arange(-9, 10))


def _is_fortran(volumes: NDArray[Any]) -> bool:
    """Return whether the x axis varies faster in memory than the z axis."""
    return abs(volumes.strides[1]) < abs(volumes.strides[3])


def _reversed_axes(volumes: NDArray[Any]) -> NDArray[Any]:
    return volumes.transpose(0, 3, 2, 1)


def separable_filter(
    volumes: NDArray[Any],
    weights: Sequence[NDArray[np.floating]],
    *,
    least: bool = False,
    out: NDArray[np.float32] | None = None,
    n_threads: int = 1,
) -> NDArray[np.float32]:
    """Filter each channel along x, y and z in turn, mirroring the image at its edges.

    Parameters
    ----------
    volumes : (channels, x, y, z) array
    weights : sequence of three arrays
        The filter for each axis. Each has an odd length.
    least : bool
        Take the minimum of each neighbour plus its weight, instead of the weighted sum. This is the
        step of a distance transform.
    out : array, optional
        Where to write the result. It must be in C order, and must not be `volumes`.
    n_threads : int
        The result does not depend on it.

    Returns
    -------
    (channels, x, y, z) array
    """
    if out is None and _is_fortran(volumes):
        filtered = separable_filter(
            _reversed_axes(volumes), weights[::-1], least=least, n_threads=n_threads
        )
        return _reversed_axes(filtered)
    out = np.empty(volumes.shape, np.float32) if out is None else out
    if out.shape != volumes.shape or any(len(taps) % 2 == 0 for taps in weights):
        raise ValueError("the output or the weights do not fit the volumes")
    arrays = [np.ascontiguousarray(array, np.float32) for array in (volumes, *weights)]
    kernel = partial(load_kernel("voxels").filter_planes, *arrays, least, out)
    in_parts(kernel, volumes.shape[1], n_threads)
    return out


def gaussian_weights(sigma: float, reach: float = 4.0) -> NDArray[np.float64]:
    """Return the weights of a Gaussian filter of `sigma` voxels, cut at `reach` sigmas."""
    radius = int(reach * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-9)) ** 2)
    return weights / weights.sum()


def _spline_coefficients(
    volumes: NDArray[np.float32], extend: bool, n_threads: int
) -> NDArray[np.float32]:
    """Return the padded cubic B-spline coefficients, with spare memory after the last of them.

    The kernel loads whole SIMD vectors, which may reach into that memory.
    """
    margins = [(0, 0), *[(_SPLINE_PAD, _SPLINE_PAD)] * 3]
    padded = np.pad(np.ascontiguousarray(volumes), margins, "edge" if extend else "constant")
    memory = np.empty(padded.size + _MAX_LANES, np.float32)
    memory[padded.size :] = 0
    out = memory[: padded.size].reshape(padded.shape)
    weights = [_PREFILTER / _PREFILTER.sum()] * 3
    return separable_filter(padded, weights, out=out, n_threads=n_threads)


def _sample(
    volumes: NDArray[Any],
    to_voxels: NDArray[np.floating],
    offsets: NDArray[np.float32] | None,
    lattice: tuple[int, ...] | None,
    n_points: int,
    order: int,
    extend: bool,
    n_threads: int,
) -> NDArray[np.float32]:
    """Return (channels, points) values at the indices of `lattice` plus `offsets`, if given."""
    volumes = volumes.astype(np.float32, copy=False)
    if order == 3:
        if _is_fortran(volumes):
            volumes = _reversed_axes(volumes)
            to_voxels = to_voxels[2::-1]
        volumes = _spline_coefficients(volumes, extend, n_threads)
    elif np.abs(volumes.strides[1:]) @ volumes.shape[1:] >= 2**33:  # gathers take 32-bit indices
        volumes = np.ascontiguousarray(volumes)
    out = np.empty((len(volumes), n_points), np.float32)
    matrix = np.ascontiguousarray(to_voxels[:3], np.float64)
    kernel = load_kernel("voxels").sample
    in_parts(
        partial(kernel, volumes, matrix, offsets, lattice, order, extend, out), n_points, n_threads
    )
    return out


def sample_points(
    volumes: NDArray[Any],
    to_voxels: NDArray[np.floating],
    points: NDArray[np.floating],
    order: int = 1,
    *,
    extend: bool = False,
) -> NDArray[np.float32]:
    """Interpolate an image at a list of points.

    Parameters
    ----------
    volumes : (channels, x, y, z) array
    to_voxels : (4, 4) array
        The affine from the coordinates of `points` to the voxels of `volumes`.
    points : (n, 3) array
    order : int
        1 for trilinear interpolation, 3 for cubic B-splines, or `VOTE` for labels.
    extend : bool
        Whether a point outside the image takes the value of the nearest edge, instead of zero.

    Returns
    -------
    (channels, n) array
    """
    if points.shape[1:] != (3,):
        raise ValueError("points have three coordinates")
    offsets = points.astype(np.float32, copy=False).T
    return _sample(volumes, to_voxels, offsets, None, len(points), order, extend, 1)


def sample_lattice(
    volumes: NDArray[Any],
    to_voxels: NDArray[np.floating],
    shape: tuple[int, ...],
    order: int = 1,
    *,
    displacement: NDArray[np.float32] | None = None,
    extend: bool = False,
    n_threads: int = 1,
) -> NDArray[np.float32]:
    """Resample an image onto a grid, through an affine and an optional displacement field.

    Parameters
    ----------
    volumes : (channels, x, y, z) array
    to_voxels : (4, 4) array
        The affine from the voxels of the new grid to those of `volumes`.
    shape : tuple of three int
        The shape of the new grid.
    order : int
        1 for trilinear interpolation, 3 for cubic B-splines, or `VOTE` for labels.
    displacement : (3, *shape) array, optional
        In voxels of the new grid. It is added to each voxel's index before `to_voxels` is applied.
    extend : bool
        Whether a point outside the image takes the value of the nearest edge, instead of zero.
    n_threads : int
        The result does not depend on it.

    Returns
    -------
    (channels, *shape) array
    """
    if displacement is not None and displacement.shape != (3, *shape):
        raise ValueError("the displacement is not on the lattice")
    # Reading voxels in the order of memory is much faster.
    transposed = displacement is None and _is_fortran(volumes)
    if transposed:
        shape = shape[::-1]
        to_voxels = to_voxels[:, [2, 1, 0, 3]]
    offsets = None if displacement is None else displacement.reshape(3, -1)
    values = _sample(volumes, to_voxels, offsets, shape, math.prod(shape), order, extend, n_threads)
    values = values.reshape(-1, *shape)
    return _reversed_axes(values) if transposed else values
