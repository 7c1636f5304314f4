"""``dti-connect fascicles``: regularise the white matter's directions, and link its voxels."""

from argparse import Namespace

from ..io.files import require_writable_folder
from ..report.folders import save_fascicles
from ..tracking.fascicles import CENSUS_ALPHAS, fascicle_census, find_fascicles
from ..wording import counted
from .flags import read_settings
from .scans import load_optional_mask, read_scan_and_mask, scan_files
from .terminal import print_rows, progress_bar, say


def run(arguments: Namespace) -> int:
    """Find the fascicles of one scan, write them, and print the number of each kind of voxel."""
    settings = read_settings(arguments)
    require_writable_folder(arguments.out_dir)
    files = scan_files(arguments, arguments.dwi, settings)
    white_matter = load_optional_mask(arguments.white_matter)
    seeds = load_optional_mask(arguments.seeds)
    scan, mask = read_scan_and_mask(files, arguments.mask, settings.preparation.gradients)
    alpha = None if arguments.no_regularisation else settings.fit.alpha
    fascicles = find_fascicles(
        scan, mask, settings.fascicles, alpha=alpha, white_matter=white_matter
    )
    census = []
    if arguments.census is not None:
        with progress_bar("Counting") as progress:
            census = fascicle_census(
                scan,
                mask,
                settings.fascicles,
                alphas=arguments.census or CENSUS_ALPHAS,
                white_matter=white_matter,
                n_threads=arguments.nprocs,
                progress=progress,
            )
    mask_files = [arguments.mask, arguments.white_matter, arguments.seeds]
    inputs = [*files.paths, *filter(None, mask_files)]
    record = {"Alpha": alpha, "Settings": settings.fascicles.model_dump()}
    save_fascicles(fascicles, scan.image, seeds, census, arguments.out_dir, record, inputs)
    print_rows(census or [{"alpha": alpha, **fascicles.census()}], missing="none")
    say(
        f"Linked {counted(len(fascicles.directions), 'white-matter voxel')} into fascicles. "
        f"The results are in {arguments.out_dir}"
    )
    return 0
