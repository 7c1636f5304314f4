"""``dti-connect fit``"""

from argparse import Namespace

from ..io.config import load_settings
from ..io.files import require_writable_folder
from ..io.nifti import load_mask
from ..io.scans import find_scan_files, read_scan, require_fittable
from ..orientation.fitting import fit_orientations
from ..orientation.storage import save_field
from ..parallel import available_cpus
from .parser import overrides
from .terminal import progress_bar, say


def run(arguments: Namespace) -> int:
    settings = load_settings(arguments.config, overrides(arguments))
    n_threads = arguments.nprocs or available_cpus()
    require_writable_folder(arguments.out_dir)
    files = find_scan_files(arguments.dwi, arguments.bval, arguments.bvec, arguments.grad)
    require_fittable(files.inspect()[1], files.dwi)
    mask = arguments.mask and load_mask(arguments.mask, allow_empty=False)
    scan = read_scan(files)
    if not mask:
        from ..diffusion.brain_mask import mask_brain  # ANTs and SciPy take seconds to import

        mask = mask_brain(scan)
    with progress_bar("Sampling") as progress:
        field = fit_orientations(
            scan,
            mask,
            settings.fit,
            random_seed=settings.random_seed,
            n_threads=n_threads,
            progress=progress,
        )
    gradients = scan.gradients if arguments.bedpostx else None
    del scan  # writing a large bedpostx folder needs the room
    inputs = [*files.paths, *filter(None, [arguments.mask])]
    save_field(
        field, arguments.out_dir, bedpostx_gradients=gradients, n_threads=n_threads, inputs=inputs
    )
    model = field.description["Settings"]
    say(
        f"Fitted {len(field.directions):,} voxels (fibres: {model['fibres']}, diffusivity: "
        f"{model['diffusivity']}) into {arguments.out_dir}"
    )
    return 0
