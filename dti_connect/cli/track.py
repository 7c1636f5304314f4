"""``dti-connect track``"""

from argparse import Namespace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._version import __version__
from ..errors import InputError, warn
from ..io.files import require_writable_folder, result_folder
from ..io.fsl import read_flirt_matrix
from ..io.nifti import inspect_image, is_image_name, load_mask, save_image, stem_of
from ..io.tables import read_coordinates, write_table
from ..io.tractograms import save_streamlines
from ..kernels.dispatch import simd_level
from ..orientation.storage import load_field
from ..parallel import available_cpus
from ..parcellation.winners import winner_takes_all
from ..space.images import Affine, Grid, Image, apply_affine
from ..tracking.connectivity import Connectivity, track
from .flags import settings_of
from .terminal import progress_bar, say

FORMAT, FORMAT_VERSION = "dti-connect tracking", 1


def _target_names(paths: list[Path]) -> list[str]:
    names = [stem_of(path) for path in paths]
    for path, name in zip(paths, names, strict=True):
        if (first := paths[names.index(name)]) is not path:
            raise InputError(
                f"{first} and {path} would both be written as seeds_to_{name}. Rename one."
            )
    return names


def _to_scan(arguments: Namespace, masks: list[Path], scan: Grid) -> Affine:
    if not arguments.xfm:
        return np.eye(4)
    if not (arguments.xfm_source or masks):
        raise InputError(
            f"{arguments.xfm} needs the image that FLIRT moved. Give it as --xfm-source."
        )
    source = inspect_image(arguments.xfm_source or masks[0])[0]
    for path in masks:
        if not arguments.xfm_source and not inspect_image(path)[0].matches(source):
            raise InputError(
                f"{masks[0]} and {path} are on different grids, and a FLIRT matrix belongs to one "
                "grid. Give the image that FLIRT moved as --xfm-source."
            )
    return read_flirt_matrix(arguments.xfm, source, scan)


def _write_counts(
    found: Connectivity,
    seeds: Image | NDArray[np.float64],
    names: list[str],
    min_reach: float,
    folder: Path,
) -> None:
    labels = winner_takes_all(found.scores) * (found.reach >= min_reach)
    columns: dict[str, NDArray[np.number]] = {
        f"seeds_to_{name}": found.scores[:, n] for n, name in enumerate(names)
    }
    columns |= {"reach": found.reach, "dseg": labels}
    write_table(
        folder / "dseg.tsv", [{"index": n, "name": name} for n, name in enumerate(names, 1)]
    )
    if isinstance(seeds, Image):
        for name, values in columns.items():
            save_image(seeds.filled(values), folder / f"{name}.nii.gz")
    else:
        columns = dict(zip("xyz", seeds.T, strict=True)) | columns
        rows = [{name: values[n] for name, values in columns.items()} for n in range(len(seeds))]
        write_table(folder / "seeds.tsv", rows)


def run(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    n_threads = arguments.nprocs or available_cpus()
    require_writable_folder(arguments.out_dir)
    names = _target_names(arguments.targets)
    seed_mask = arguments.seeds if arguments.seeds and is_image_name(arguments.seeds) else None
    barriers = arguments.stop, arguments.avoid
    mask_files = [seed_mask, *arguments.targets, *arguments.waypoints, *barriers]
    needed = {seed_mask, *arguments.waypoints}
    masks = {path: load_mask(path, allow_empty=path not in needed) for path in mask_files if path}
    for path in (path for path, mask in masks.items() if not mask.data.any()):
        warn(f"{path} is empty{'; it keeps its number' if path in arguments.targets else ''}.")
    if seed_mask:
        seeds: Image | NDArray[np.float64] = masks[seed_mask]
    elif arguments.seeds:
        seeds = read_coordinates(arguments.seeds)
    else:
        seeds = np.array(arguments.seed_mm)

    field = load_field(arguments.fit_dir, maps=settings.tracking.deterministic, n_threads=n_threads)
    to_scan = _to_scan(arguments, list(masks), field.mask.grid)
    moved = {path: mask.moved(to_scan) for path, mask in masks.items()}
    with progress_bar("Tracking") as progress:
        found = track(
            field,
            moved[seed_mask] if seed_mask else apply_affine(to_scan, np.asarray(seeds)),
            [moved[path] for path in arguments.targets],
            settings.tracking,
            stop=moved.get(arguments.stop),
            avoid=moved.get(arguments.avoid),
            waypoints=[moved[path] for path in arguments.waypoints],
            paths=arguments.paths or not names,
            sample=arguments.sample if arguments.tractogram else 0,
            random_seed=settings.random_seed,
            n_threads=n_threads,
            progress=progress,
        )

    total = len(found.kept) * settings.tracking.per_seed
    record = {
        "Format": FORMAT,
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        "Settings": settings.tracking.model_dump(),
        "MinReach": settings.segmentation.min_reach,
        "RandomSeed": settings.random_seed,
        "SIMD": simd_level(),
        "Targets": names,
        "Streamlines": total,
        "Kept": int(found.kept.sum()),
        "Reached": int(found.reached.sum()),
        "Steps": found.n_steps,
    }
    from_scan = np.linalg.inv(to_scan)
    inputs = [*masks, *filter(None, [arguments.seeds])]
    with result_folder(arguments.out_dir, "track.json", record, inputs) as folder:
        if names:
            _write_counts(found, seeds, names, settings.segmentation.min_reach, folder)
        if found.paths:
            save_image(found.paths.moved(from_scan), folder / "paths.nii.gz")
            if not settings.tracking.distance_correction:
                shares = found.paths.with_data(found.paths.data / total)
                save_image(shares.moved(from_scan), folder / "probability.nii.gz")
        if arguments.tractogram:
            lines = [apply_affine(from_scan, line) for line in found.streamlines]
            grid = next(iter(masks.values()), field.mask.moved(from_scan)).grid
            save_streamlines(lines, grid, folder / f"streamlines.{arguments.tractogram}")
    arrived = f", {found.reached.sum() / total:.1%} reached a target" if names else ""
    say(
        f"Tracked {total:,} streamlines ({found.kept.sum() / total:.1%} kept{arrived}) "
        f"into {arguments.out_dir}"
    )
    return 0
