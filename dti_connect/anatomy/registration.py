"""Register a scan to its person's anatomy, and that anatomy to the template."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError, warn
from ..space.images import Affine, Image, apply_affine
from ..space.morphology import dilate, fill_holes, is_clipped
from ..space.resampling import at_voxel_size, resample, values_at
from ..space.transforms import Warp
from .ants_tools import Stage, register
from .search import find_brain
from .tissues import working_voxel_mm

HEAD_SIZES = (0.8, 0.88, 0.96, 1.04)

# Correlation between the images after registration: doubtful below the first, failed below the
# second.
_DOUBTFUL, _FAILED = 0.55, 0.3


@dataclass(frozen=True)
class Normalisation:
    """Maps of points between a person's anatomy and the template."""

    template_to_anatomy: Warp
    anatomy_to_template: Warp
    correlation: float


def coarse_brain(brain: Image, size: float) -> Image:
    """The brain at working resolution, with an empty margin."""
    brain = brain.canonical()
    coarse = at_voxel_size(brain, size)
    box = brain.cropped(brain.data > 0).grid.corners()
    return resample(coarse, coarse.grid.covering(box, margin=5), order=0)


def _level_for(anatomy: Image, fixed: Image) -> float:
    """The mm at which to register: a coarse anatomy has no finer detail to match."""
    return max(working_voxel_mm(fixed), round(2 * float(anatomy.grid.voxel_size.min()), 2))


def _field_of_view_if_clipped(brain: Image) -> Image | None:
    """Beyond the face of an image that cuts through the brain, nothing should be matched."""
    return brain.with_data(np.ones(brain.data.shape, bool)) if is_clipped(brain) else None


def with_holes_filled(template: Image) -> Image:
    """The MNI152 brain has zeros in the middle of its ventricles, where a person has fluid."""
    inside = template.with_data(template.data > 0)
    holes = fill_holes(inside).data & ~inside.data
    return template.with_data(
        np.where(holes, np.percentile(template.data[inside.data], 1), template.data)
    )


def _check_match(fixed: Image, moved: np.ndarray, what: str) -> float:
    both = (fixed.data > 0.1 * fixed.data.max()) & (moved > 0.1 * moved.max())
    correlation = float(np.corrcoef(fixed.data[both], moved[both])[0, 1]) if both.sum() > 9 else 0
    if not correlation > _FAILED:
        raise InputError(
            f"Registration of {what} failed: the images correlate at only {correlation:.2f}. "
            "Check that both show one whole brain, the right way up, with the expected contrast."
        )
    if correlation < _DOUBTFUL:
        warn(
            f"Registration of {what} is doubtful: the images correlate at only "
            f"{correlation:.2f}. Look at the masks before you use the parcels."
        )
    return correlation


def normalise(brain: Image, template: Image) -> Normalisation:
    """Register a brain non-linearly to the template."""
    size = _level_for(brain, template)
    fixed, moving = coarse_brain(with_holes_filled(template), size), coarse_brain(brain, size)
    found = register(
        fixed,
        moving,
        [
            Stage("Rigid", (60, 30, 0)),
            Stage("Affine", (100, 50, 10)),
            Stage("SyN", (60, 40, 10)),
        ],
        find_brain(template, brain, HEAD_SIZES),
        moving_mask=_field_of_view_if_clipped(brain),
    )
    forward = found.to_moving(fixed.grid.points())
    return Normalisation(
        Warp.through(fixed.grid, forward),
        Warp.through(moving.grid, found.to_fixed(moving.grid.points())),
        _check_match(fixed, values_at(moving, forward), "the anatomy to the template"),
    )


def coregister(scan_brain: Image, anatomy: Image) -> tuple[Affine, float]:
    """The rigid map from points of the anatomy to the scan, and the correlation it achieves."""
    size = _level_for(anatomy, anatomy)
    fixed = coarse_brain(anatomy, size)
    affine = register(
        fixed,
        scan_brain,
        [Stage("Rigid", (100, 60, 30))],
        find_brain(anatomy, scan_brain),
        fixed_mask=dilate(fixed.with_data(fixed.data > 0), 2 * size),
        moving_mask=_field_of_view_if_clipped(scan_brain),
    ).affine
    return affine, check_affine(scan_brain, anatomy, affine)


def check_affine(scan_brain: Image, anatomy: Image, affine: Affine) -> float:
    """The correlation under a map from points of the anatomy to the scan, which must be fair."""
    fixed = coarse_brain(anatomy, _level_for(anatomy, anatomy))
    moved = values_at(scan_brain, apply_affine(affine, fixed.grid.points()))
    return _check_match(fixed, moved, "the scan to the anatomy")
