"""``dti-connect fit``: estimate the fibre orientations of one scan, like FSL's bedpostx."""

from argparse import Namespace

from ..io.files import require_writable_folder
from ..orientation.fitting import fit_orientations
from ..orientation.storage import save_orientations
from ..parallel import available_cpus
from ..wording import counted
from .flags import read_settings
from .scans import load_optional_mask, read_scan_and_mask, scan_files
from .terminal import progress_bar, say


def run(arguments: Namespace) -> int:
    """Fit the chosen model to a scan, and write a folder that ``dti-connect track`` can read."""
    settings = read_settings(arguments)
    n_threads = arguments.nprocs or available_cpus()
    require_writable_folder(arguments.out_dir)
    files = scan_files(arguments, arguments.dwi, settings)
    white_matter = load_optional_mask(arguments.white_matter)
    scan, mask = read_scan_and_mask(files, arguments.mask, settings.preparation.gradients)
    with progress_bar("Sampling") as progress:
        field = fit_orientations(
            scan,
            mask,
            settings.fit,
            white_matter=white_matter,
            random_seed=settings.random_seed,
            n_threads=n_threads,
            progress=progress,
        )
    gradients = scan.gradients if arguments.bedpostx else None
    del scan  # writing a large bedpostx folder needs the memory
    inputs = [*files.paths, *filter(None, [arguments.mask, arguments.white_matter])]
    save_orientations(
        field, arguments.out_dir, bedpostx_gradients=gradients, n_threads=n_threads, inputs=inputs
    )
    used = field.description["Settings"]
    model_summary = ", ".join(
        f"{key}: {used[key]}" for key in ("model", "fibres", "diffusivity") if used[key]
    )
    say(
        f"Fitted {counted(len(field.directions), 'voxel')} ({model_summary}). "
        f"The results are in {arguments.out_dir}"
    )
    return 0
