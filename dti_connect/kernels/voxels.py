"""Typed entry to interpolation and separable filters, on (channels, x, y, z) arrays."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..parallel import in_parts
from .dispatch import load_kernel

VOTE = 0
"""In place of an order: the value with most trilinear weight among the eight nearest voxels."""

_SPLINE_PAD = 3
# The inverse of the cubic B-spline's own filter, cut where it falls below 1e-5.
_PREFILTER = np.sqrt(3) * (np.sqrt(3) - 2) ** np.abs(np.arange(-9, 10))


def _is_fortran(volumes: NDArray[Any]) -> bool:
    return abs(volumes.strides[1]) < abs(volumes.strides[3])


def _reversed_axes(volumes: NDArray[Any]) -> NDArray[Any]:
    return volumes.transpose(0, 3, 2, 1)


def separable(
    volumes: NDArray[Any],
    weights: Sequence[NDArray[np.floating]],
    *,
    least: bool = False,
    out: NDArray[np.float32] | None = None,
    n_threads: int = 1,
) -> NDArray[np.float32]:
    """Filter along each axis with an odd number of `weights`, mirroring at the faces.

    With `least`, each voxel takes the least of a neighbour plus its weight, not their weighted sum.
    `out` must be another array than `volumes`, in C order.
    """
    if out is None and _is_fortran(volumes):
        turned = separable(_reversed_axes(volumes), weights[::-1], least=least, n_threads=n_threads)
        return _reversed_axes(turned)
    out = np.empty(volumes.shape, np.float32) if out is None else out
    if out.shape != volumes.shape or any(len(taps) % 2 == 0 for taps in weights):
        raise ValueError("the output or the weights do not fit the volumes")
    arrays = [np.ascontiguousarray(array, np.float32) for array in (volumes, *weights)]
    kernel = partial(load_kernel("voxels").filter_planes, *arrays, least, out)
    in_parts(kernel, volumes.shape[1], n_threads)
    return out


def gaussian(sigma: float, reach: float = 4.0) -> NDArray[np.float64]:
    """The weights of a Gaussian, out to `reach` times its `sigma` in voxels."""
    radius = int(reach * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-9)) ** 2)
    return weights / weights.sum()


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
    volumes = volumes.astype(np.float32, copy=False)
    if order == 3:
        if _is_fortran(volumes):
            volumes, to_voxels = _reversed_axes(volumes), to_voxels[2::-1]
        margins = [(0, 0), *[(_SPLINE_PAD, _SPLINE_PAD)] * 3]
        padded = np.pad(np.ascontiguousarray(volumes), margins, "edge" if extend else "constant")
        volumes = separable(padded, [_PREFILTER / _PREFILTER.sum()] * 3, n_threads=n_threads)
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
    """(channels, n) values at (n, 3) points. Outside is zero, or with `extend` the nearest edge."""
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
    """Values at each index of `shape`, plus its (3, *shape) `displacement`, through `to_voxels`."""
    if displacement is not None and displacement.shape != (3, *shape):
        raise ValueError("the displacement is not on the lattice")
    turned = displacement is None and _is_fortran(volumes)  # reading along memory is much faster
    if turned:
        shape, to_voxels = shape[::-1], to_voxels[:, [2, 1, 0, 3]]
    offsets = None if displacement is None else displacement.reshape(3, -1)
    values = _sample(volumes, to_voxels, offsets, shape, math.prod(shape), order, extend, n_threads)
    return _reversed_axes(values.reshape(-1, *shape)) if turned else values.reshape(-1, *shape)
