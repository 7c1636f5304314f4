"""Greedy diffeomorphic registration.

Each iteration smooths the force of the local correlation into a small step, composes the warp with
that step, and smooths the warp a little. The warp settles where the two balance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..kernels.voxels import gaussian, sample_lattice, separable
from ..space.images import Affine, Grid, Image
from ..space.resampling import resample
from ..space.transforms import Warp
from .levels import Level, Pair

_RATE, _MOMENTUM = 2.0, 0.5
_LONGEST_STEP = 0.6
"""In voxels. A smooth step so short cannot fold."""
_SHARPEST_BEND, _RELAXATIONS = 0.23, 4
"""The voxels by which a point may lie off the smoothed warp."""


@dataclass(frozen=True)
class Stage:
    size_mm: float
    iterations: int
    fluid: float = 1.5
    """The sigma, in voxels, with which each step is smoothed."""
    elastic: float = 0.9
    """Likewise for the whole warp, after each step."""


def _in_voxels(warp: Warp | None, grid: Grid) -> NDArray[np.float32]:
    if warp is None:
        return np.full((3, *grid.shape), 1e-12, np.float32)  # zeros would decay to slow denormals
    mm = np.moveaxis(resample(warp.displacement, grid, extend=True).data, 3, 0)
    return np.tensordot(np.linalg.inv(grid.affine[:3, :3]).astype(np.float32), mm, 1)


def _in_mm(voxels: NDArray[np.float32], grid: Grid) -> Warp:
    mm = np.tensordot(grid.affine[:3, :3].astype(np.float32), voxels, 1)
    return Warp(Image(np.moveaxis(mm, 0, 3), grid.affine))


def _flow(
    level: Level, affine: Affine, field: NDArray[np.float32], stage: Stage, axis: int | None
) -> NDArray[np.float32]:
    fluid, elastic = [gaussian(stage.fluid, 3)] * 3, [gaussian(stage.elastic, 3)] * 3
    step, pull, n_threads = np.zeros_like(field), np.empty_like(field), level.n_threads
    for _ in range(stage.iterations):
        separable(level.match(affine, field)[1], fluid, out=pull, n_threads=n_threads)
        if axis is not None:
            pull[np.arange(3) != axis] = 0
        pull *= _RATE
        step *= _MOMENTUM
        step += pull
        step *= _LONGEST_STEP / max(step.max(), -step.min(), _LONGEST_STEP)
        composed = sample_lattice(
            field, np.eye(4), level.grid.shape, displacement=step, extend=True, n_threads=n_threads
        )
        composed += step
        separable(composed, elastic, out=field, n_threads=n_threads)
    return field


def _relaxed(field: NDArray[np.float32]) -> NDArray[np.float32]:
    """Smooth the sharpest bends, above all where the warp squeezes.

    There its inverse would bend more sharply still, which no grid of displacements could hold.
    """
    blur = [gaussian(1, 3)] * 3
    for _ in range(_RELAXATIONS):
        bend = separable(field, blur) - field
        stretch = 1 + np.minimum.reduce([np.gradient(field[axis], axis=axis) for axis in range(3)])
        limit = _SHARPEST_BEND * stretch.clip(0.1, 1) ** 2
        sharp = np.einsum("i...,i...", bend, bend) > limit**2
        share = np.minimum(3 * separable(sharp[None], blur), 1)
        field = field + share * bend
        field += share * (separable(field, blur) - field)
    return field


def deform(pair: Pair, affine: Affine, stages: Sequence[Stage], axis: int | None = None) -> Warp:
    """The warp of fixed points that, followed by `affine`, best matches the moving image.

    With `axis`, points move along that voxel axis of the fixed image alone.
    """
    warp: Warp | None = None
    for stage in stages:
        level = Level(pair, stage.size_mm, affine)
        field = _flow(level, affine, _in_voxels(warp, level.grid), stage, axis)
        warp = _in_mm(field, level.grid)
    return _in_mm(_relaxed(field), level.grid)
