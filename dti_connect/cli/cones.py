"""``dti-connect cones``: compare modelled cones of uncertainty with a bootstrap of repeat scans."""

from argparse import Namespace

from ..io.files import require_writable_folder
from ..orientation.bootstrap import read_repeats
from ..orientation.comparison import compare_cones
from ..report.folders import save_cones
from .flags import read_settings
from .scans import given_or_computed_mask, load_optional_mask, scan_files
from .terminal import print_table, progress_bar, say


def run(arguments: Namespace) -> int:
    """Estimate the cones by each method, write them, and print how much they differ."""
    settings = read_settings(arguments)
    require_writable_folder(arguments.out_dir)
    repeats = [scan_files(arguments, dwi, settings) for dwi in arguments.dwi]
    mask = load_optional_mask(arguments.mask)
    scan = read_repeats(repeats)
    with progress_bar("Sampling") as progress:
        comparison = compare_cones(
            scan,
            given_or_computed_mask(scan, mask),
            random_seed=settings.random_seed,
            n_threads=arguments.nprocs,
            progress=progress,
        )
    inputs = [path for repeat in repeats for path in repeat.paths]
    if arguments.mask:
        inputs.append(arguments.mask)
    save_cones(comparison, arguments.out_dir, {"RandomSeed": settings.random_seed}, inputs)
    rows = [
        [f"{value:.2f}" if isinstance(value, float) else value for value in row.values()]
        for row in comparison.rows
    ]
    print_table(list(comparison.rows[0]), rows)
    say(
        "Compared the cones of uncertainty of the tensor, of the ball-and-stick model and of a "
        f"bootstrap of the repeats. The results are in {arguments.out_dir}"
    )
    return 0
