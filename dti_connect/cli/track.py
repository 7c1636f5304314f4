"""``dti-connect track``: track streamlines from seeds to targets, like FSL's probtrackx2.

`track_inputs` reads the seed, target, waypoint, termination and exclusion masks, and
`track_outputs` writes the files.
"""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._version import __version__
from ..errors import warn
from ..io.files import require_writable_folder, result_folder
from ..kernels.dispatch import simd_level
from ..orientation.field import OrientationField
from ..orientation.storage import load_for_probabilistic_tracking, load_orientations
from ..parallel import available_cpus
from ..settings import Settings
from ..space.resampling import values_at
from ..tracking.connectivity import Connectivity, Tracking
from ..tracking.mask_space import MaskSpace
from ..tracking.matrices import count_by_cell
from ..tracking.seeds import as_seeds
from ..wording import counted
from .flags import read_settings
from .terminal import progress_bar, say
from .track_inputs import (
    GivenMasks,
    MasksInScan,
    binary_masks,
    move_masks_to_scan,
    output_grid,
    read_mask_space,
    read_masks,
)
from .track_outputs import TrackWriter

FORMAT = "dti-connect tracking"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class _Inputs:
    """Everything that the command has read and checked before it starts to track."""

    arguments: Namespace
    settings: Settings
    n_threads: int
    field: OrientationField
    given: GivenMasks
    space: MaskSpace
    in_scan: MasksInScan


def _read_inputs(arguments: Namespace) -> _Inputs:
    settings = read_settings(arguments)
    n_threads = arguments.nprocs or available_cpus()
    require_writable_folder(arguments.out_dir)
    given = read_masks(arguments)
    if settings.tracking.deterministic:  # it needs the fit's maps, which hold the tensors
        field = load_orientations(arguments.fit_dir, n_threads=n_threads)
    else:
        field = load_for_probabilistic_tracking(arguments.fit_dir, n_threads)
    space = read_mask_space(arguments, given.images, field.mask)
    in_scan = move_masks_to_scan(arguments, given, space, field.mask)
    return _Inputs(arguments, settings, n_threads, field, given, space, in_scan)


def _track_streamlines(inputs: _Inputs) -> Connectivity:
    arguments = inputs.arguments
    masks = inputs.in_scan
    tracking = Tracking(
        inputs.field,
        masks.seeds,
        masks.targets,
        inputs.settings.tracking,
        stop=masks.termination,
        avoid=masks.exclusion,
        waypoints=masks.waypoints,
        paths=arguments.paths or not masks.targets,
        routes=arguments.target_paths,
        lattice=masks.lattice,
    )
    with progress_bar("Tracking") as progress:
        [result] = tracking.rounds(
            [inputs.settings.tracking.streamlines],
            sample=arguments.sample if arguments.tractogram else 0,
            random_seed=inputs.settings.random_seed,
            n_threads=inputs.n_threads,
            progress=progress,
        )
    return result


def _n_streamlines(result: Connectivity) -> int:
    """Return the number of streamlines that were started from all the seeds together."""
    return len(result.kept) * result.settings.per_seed


def _record(inputs: _Inputs, result: Connectivity) -> dict[str, Any]:
    """Return the settings and streamline totals that ``track.json`` records."""
    settings = inputs.settings
    return {
        "Format": FORMAT,
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        "Settings": settings.tracking.model_dump(),
        "MinReach": settings.segmentation.min_reach,
        "RandomSeed": settings.random_seed,
        "SIMD": simd_level(),
        "Targets": inputs.given.target_names,
        "Streamlines": _n_streamlines(result),
        "Kept": int(result.kept.sum()),
        "Reached": int(result.reached.sum()),
        "Steps": result.n_steps,
    }


def _input_files(inputs: _Inputs) -> list[Path]:
    arguments = inputs.arguments
    files = [*inputs.given.images, *(arguments.seeds or []), *arguments.targets]
    files += filter(None, [arguments.label_names, arguments.target2])
    return files


def _seeds_by_region(inputs: _Inputs) -> dict[str, NDArray[np.bool_]]:
    """Return which of the seeds lie in each seed region, by the region's name."""
    given = inputs.given
    points = as_seeds(given.seeds, inputs.field.mask).points
    masks = binary_masks(given.seed_regions, given.images)
    return {
        name: values_at(mask, points, 0)
        for name, mask in zip(given.network_names, masks, strict=True)
    }


def _track_and_write_matrix(inputs: _Inputs, writer: TrackWriter) -> None:
    """Track a second time, to count the streamlines from each seed through each voxel."""
    voxels = inputs.given.matrix_mask or inputs.field.mask
    column_numbers = voxels.filled(np.arange(1, voxels.data.sum() + 1, dtype=np.int32))
    if inputs.given.matrix_mask:
        column_numbers = inputs.space.in_scan(column_numbers)
    masks = inputs.in_scan
    with progress_bar("Tracking for the matrix") as progress:
        matrix = count_by_cell(
            inputs.field,
            masks.seeds,
            column_numbers,
            inputs.settings.tracking,
            stop=masks.termination,
            avoid=masks.exclusion,
            waypoints=masks.waypoints,
            random_seed=inputs.settings.random_seed,
            n_threads=inputs.n_threads,
            progress=progress,
        )
    writer.write_matrix(matrix, voxels)


def _write_outputs(inputs: _Inputs, result: Connectivity) -> None:
    arguments = inputs.arguments
    given = inputs.given
    brain = inputs.field.mask
    record = _record(inputs, result)
    with result_folder(arguments.out_dir, "track.json", record, _input_files(inputs)) as folder:
        writer = TrackWriter(
            folder, result, given.seeds, inputs.space, output_grid(arguments, given)
        )
        if given.targets:
            writer.write_target_counts(given.target_names, inputs.settings.segmentation.min_reach)
        if result.paths is not None:
            writer.write_visit_map()
        if arguments.target_paths:
            writer.write_target_pathways(given.target_names, brain)
        if arguments.tractogram:
            writer.write_tractogram(arguments.tractogram, brain)
        if arguments.network:
            writer.write_network(_seeds_by_region(inputs), given.target_names)
        if arguments.omatrix2 or given.matrix_mask:
            _track_and_write_matrix(inputs, writer)


def _print_summary(result: Connectivity, has_targets: bool, out_dir: Path) -> None:
    if not result.kept.any():
        warn(
            "No streamline satisfied the waypoint and exclusion masks. View them over the scan, to "
            "check that they line up with it."
        )
    elif has_targets and not result.reached.any():
        warn(
            "No streamline reached any target. View the seeds and masks over the scan, to check "
            "that they line up with it."
        )
    total = _n_streamlines(result)
    fates = f"{result.kept.sum() / total:.1%} kept"
    if has_targets:
        fates += f", {result.reached.sum() / total:.1%} reached a target"
    say(f"Tracked {counted(total, 'streamline')} ({fates}). The results are in {out_dir}")


def run(arguments: Namespace) -> int:
    """Read the fit and the masks, track, and write the outputs that were asked for."""
    inputs = _read_inputs(arguments)
    result = _track_streamlines(inputs)
    _write_outputs(inputs, result)
    _print_summary(result, bool(inputs.given.targets), arguments.out_dir)
    return 0
