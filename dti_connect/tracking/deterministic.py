"""Deterministic tractography: one streamline from each seed, through interpolated tensors.

The method is that of Parker and Alexander 2003, section 2.4. The target, waypoint, termination and
exclusion masks act exactly as they do in probabilistic tracking.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..kernels.tensors import TensorField
from ..kernels.tracker import MaskEffect, Regions
from ..orientation.field import OrientationField
from ..parallel import map_chunks, slices
from ..settings import TrackingSettings
from ..space.images import apply_affine

_SEEDS_PER_CHUNK = 64


@dataclass(frozen=True)
class Streamline:
    """A streamline that satisfied the exclusion and waypoint masks."""

    seed: int
    """The index of the seed from which it started."""
    points: NDArray[np.float32]
    """(points, 3) in world mm, from one end to the other."""
    points_to_target: dict[int, NDArray[np.float64]]
    """For the index of each target that it reached: its points from the seed to that target."""
    voxels: NDArray[np.intp]
    """The flat indices of the voxels that it passes on the masks' grid, each listed once."""
    steps: NDArray[np.intp]
    """The number of steps from the seed to each of `voxels`."""


def _tensor_field(field: OrientationField) -> TensorField:
    """Return the one or two tensors of each voxel, in the form that the kernel reads."""
    if "tensor1" not in field.maps:
        raise InputError(
            "Deterministic streamlines follow tensors, and this fit has none. Fit with --model "
            "pico or --model tensor."
        )
    first = field.maps["tensor1"]
    second = field.maps.get("tensor2", np.zeros_like(first))
    tensors = np.stack([first, second], axis=1)
    row_numbers = field.mask.filled(np.arange(1, len(first) + 1)).canonical()
    return TensorField(row_numbers.data - 1, row_numbers.affine, tensors)


def _nearest_voxels(
    points: NDArray[np.float64], world_to_voxels: NDArray[np.floating], shape: tuple[int, ...]
) -> tuple[NDArray[np.integer], NDArray[np.bool_]]:
    """Return each point's voxel, and whether it is on the grid. If not, its voxel is (0, 0, 0)."""
    indices = np.floor(apply_affine(world_to_voxels, points) + 0.5).astype(int)
    on_grid = (indices == indices.clip(0, np.subtract(shape, 1))).all(axis=1)
    indices *= on_grid[:, None]
    return indices, on_grid


def _apply_masks(
    seed: int,
    halves: tuple[NDArray[np.float64], ...],
    regions: Regions,
    world_to_voxels: NDArray[np.floating],
) -> Streamline | None:
    """Return a streamline as the masks leave it, or None if they reject it.

    `halves` holds the points in each of the two directions from the seed.
    """
    shape = regions.labels.shape
    effects = np.array(regions.effects)
    # The keys are the indices of the targets, and after them those of the waypoints.
    points_to_mask: dict[int, NDArray[np.float64]] = {}
    kept_halves = []
    voxels = []
    steps = []
    for half in halves:
        indices, on_grid = _nearest_voxels(half, world_to_voxels, shape)
        labels = regions.labels[tuple(indices.T)] * on_grid
        # The half ends at its first point in a termination or exclusion mask.
        blocked = np.flatnonzero(effects[labels])
        last = blocked[0] if len(blocked) else len(half) - 1
        if effects[labels[last]] == MaskEffect.DISCARD:
            continue
        kept_halves.append(half[: last + 1])
        steps_on_grid = np.flatnonzero(on_grid[: last + 1])
        steps.append(steps_on_grid)
        voxels.append(np.ravel_multi_index(tuple(indices[steps_on_grid].T), shape))
        _, first_steps = np.unique(labels[: last + 1], return_index=True)
        for step in np.sort(first_steps):
            for mask in regions.marks[labels[step]]:
                points_to_mask.setdefault(mask, half[: step + 1])

    n_waypoints_passed = sum(mask >= regions.n_targets for mask in points_to_mask)
    if not kept_halves or n_waypoints_passed < regions.n_waypoints:
        return None
    passed, first_visits = np.unique(np.concatenate(voxels), return_index=True)
    # A second half is reversed, and loses the seed point, which the first half has too.
    reversed_half = [half[:0:-1] for half in kept_halves[1:]]
    return Streamline(
        seed=seed,
        points=np.concatenate([*reversed_half, kept_halves[0]], dtype=np.float32),
        points_to_target={
            mask: points for mask, points in points_to_mask.items() if mask < regions.n_targets
        },
        voxels=passed,
        steps=np.concatenate(steps)[first_visits],
    )


def follow_tensors(
    field: OrientationField,
    seeds: NDArray[np.floating],
    regions: Regions,
    settings: TrackingSettings,
    n_threads: int,
) -> Iterator[Streamline]:
    """Yield the streamline of each of the (n, 3) seeds in world mm, unless the masks reject it."""
    tensors = _tensor_field(field)
    world_to_voxels = np.linalg.inv(regions.affine)

    def track_chunk(rows: slice) -> list[Streamline | None]:
        halves_by_seed = tensors.follow(
            seeds[rows],
            step_mm=settings.step_length,
            max_angle=settings.max_angle,
            max_steps=settings.max_steps,
        )
        return [
            _apply_masks(seed, halves, regions, world_to_voxels)
            for seed, halves in enumerate(halves_by_seed, rows.start)
        ]

    for streamlines in map_chunks(track_chunk, slices(len(seeds), _SEEDS_PER_CHUNK), n_threads):
        yield from filter(None, streamlines)
