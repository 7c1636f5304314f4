"""What the commands that read a diffusion scan share."""

from pathlib import Path

from ..io.nifti import load_mask
from ..io.scans import Scan, ScanFiles, read_scan, require_fittable
from ..space.images import Image


def optional_mask(path: Path | None) -> Image | None:
    return load_mask(path, allow_empty=False) if path else None


def brain_of(scan: Scan, given: Image | None) -> Image:
    if given:
        return given
    from ..diffusion.brain_mask import mask_brain  # SciPy takes long to import

    return mask_brain(scan)


def read_masked(files: ScanFiles, mask_file: Path | None) -> tuple[Scan, Image]:
    """The small files are checked before the large one is read."""
    require_fittable(files.inspect()[1], files.dwi)
    mask, scan = optional_mask(mask_file), read_scan(files)
    return scan, brain_of(scan, mask)
