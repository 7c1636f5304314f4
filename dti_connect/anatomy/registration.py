"""Register a scan to its person's anatomy, and that anatomy to the template."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError, warn
from ..io.images import Affine, Image, apply_affine
from ..io.resampling import at_voxel_size, resample, smooth, values_at
from ..io.transforms import Warp
from .ants_tools import Stage, estimate_bias, register
from .morphology import dilate, fill_holes, largest_component, otsu_threshold
from .search import find_brain
from .tissues import working_voxel_mm

_HEAD_SIZES = (0.8, 0.88, 0.96, 1.04)

# Correlation between the images after registration: doubtful below the first, failed below the
# second.
_DOUBTFUL, _FAILED = 0.55, 0.3


@dataclass(frozen=True)
class Normalisation:
    """Maps of points between a person's anatomy and the template."""

    template_to_anatomy: Warp
    anatomy_to_template: Warp
    correlation: float


def _coarse(brain: Image, size: float) -> Image:
    """The brain at working resolution, with an empty margin."""
    brain = brain.canonical()
    coarse = at_voxel_size(brain, size)
    box = brain.cropped(brain.data > 0).grid.corners()
    return resample(coarse, coarse.grid.covering(box, margin=5), order=0)


def _field_of_view_if_clipped(brain: Image) -> Image | None:
    """Beyond the face of an image that cuts through the brain, nothing should be matched."""
    inside = brain.data > 0
    area = max(np.count_nonzero(np.take(inside, [0, -1], axis)) for axis in range(3))
    clipped = area > 0.05 * np.count_nonzero(inside) ** (2 / 3)
    return brain.with_data(np.ones_like(inside)) if clipped else None


def with_holes_filled(template: Image) -> Image:
    """The MNI152 brain has zeros in the middle of its ventricles, where a person has fluid."""
    inside = template.with_data(template.data > 0)
    holes = fill_holes(inside).data & ~inside.data
    return template.with_data(
        np.where(holes, np.percentile(template.data[inside.data], 1), template.data)
    )


def _check(fixed: Image, moved: np.ndarray, what: str) -> float:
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


def extract_brain(head: Image, template: Image) -> Image:
    """Correct a T1w for bias, and zero all but the brain, by fitting the template's brain to it."""
    size = working_voxel_mm(template)
    head = head.canonical()
    head = head.with_data(np.maximum(head.data, 0))
    small, template = at_voxel_size(head, size), _coarse(with_holes_filled(template), size)
    if not small.data.any():
        raise InputError("The T1w holds only zeros. Convert it again.")
    tissue = small.with_data(small.data > 0.7 * otsu_threshold(small.data))
    small = small.with_data(small.data / estimate_bias(small, tissue, 50 * size).data)

    outline = template.with_data(template.data > 0.1 * template.data.max())
    # The rim is dark in both: empty in the template, fluid and bone in the head.
    found = register(
        template,
        small,
        [
            Stage("Rigid", (60, 30, 0)),
            Stage("Affine", (80, 40, 0)),
            Stage("SyN", (30, 8, 0), "CC", 6),
        ],
        find_brain(template, small, _HEAD_SIZES),
        fixed_mask=dilate(outline, size),
    )
    inside = values_at(smooth(outline, size / 2), found.to_fixed(small.grid.points()))
    likely = small.with_data(inside)
    head = head.cropped(resample(likely, head.grid).data > 0.5, margin=12)
    mask = largest_component(head.with_data(resample(likely, head.grid).data > 0.5))
    corrected = head.data / estimate_bias(head, mask, 25 * size).data
    scaled = corrected / np.percentile(corrected[mask.data], 90)
    return head.with_data(np.maximum(scaled, 1e-3) * mask.data)


def normalise(brain: Image, template: Image) -> Normalisation:
    """Register a brain non-linearly to the template."""
    size = working_voxel_mm(template)
    fixed, moving = _coarse(with_holes_filled(template), size), _coarse(brain, size)
    found = register(
        fixed,
        moving,
        [
            Stage("Rigid", (60, 30, 0)),
            Stage("Affine", (100, 50, 10)),
            Stage("SyN", (60, 40, 10)),
        ],
        find_brain(template, brain, _HEAD_SIZES),
        moving_mask=_field_of_view_if_clipped(brain),
    )
    forward = found.to_moving(fixed.grid.points())
    return Normalisation(
        Warp.through(fixed.grid, forward),
        Warp.through(moving.grid, found.to_fixed(moving.grid.points())),
        _check(fixed, values_at(moving, forward), "the anatomy to the template"),
    )


def coregister(scan_brain: Image, anatomy: Image) -> tuple[Affine, float]:
    """The rigid map from points of the anatomy to the scan, and the correlation it achieves."""
    size = working_voxel_mm(anatomy)
    fixed = _coarse(anatomy, size)
    affine = register(
        fixed,
        scan_brain,
        [Stage("Rigid", (100, 60, 30))],
        find_brain(anatomy, scan_brain),
        fixed_mask=dilate(fixed.with_data(fixed.data > 0), 2 * size),
        moving_mask=_field_of_view_if_clipped(scan_brain),
    ).affine
    moved = values_at(scan_brain, apply_affine(affine, fixed.grid.points()))
    return affine, _check(fixed, moved, "the scan to the anatomy")
