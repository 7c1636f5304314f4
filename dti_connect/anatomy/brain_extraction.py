"""Find the brain in a structural image, and say what is wrong with the image."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..errors import InputError
from ..registration.brains import coarse_brain, lattice_of, outline_of
from ..registration.deformable import Stage, deform
from ..registration.levels import Level, Pair, in_view
from ..registration.linear import align
from ..registration.search import find_brain
from ..space.images import Affine, Grid, Image, apply_affine
from ..space.morphology import close, dilate, erode, fill_holes, is_clipped, largest_component
from ..space.resampling import at_voxel_size, blurred_for, resample, smooth, values_at
from ..space.transforms import Registration
from .bias import estimate_bias
from .registration import HEAD_SIZES, with_holes_filled
from .tissues import ramp, working_voxel_mm

_POOR_MATCH, _NO_MATCH = 0.22, 0.1
"""Of the squared local correlation with the template, well inside the brain. Usually 0.5."""
_MOST_CUT_OFF, _MOST_STRAYING = 0.02, 0.08
_MARGIN_VOXELS = 3
"""How far two good masks may differ, since a scan is distorted."""


@dataclass(frozen=True)
class _Fit:
    """The template in a head."""

    mask: Image
    """Soft, on the head's working grid."""
    match: float
    cut_off: float
    """The share of the cerebrum that lies outside the image."""


@dataclass(frozen=True)
class Extraction:
    brain: Image | None
    """None if none was found."""
    defect: str
    """Why another image should serve as the anatomy; empty if this one is sound."""


def invert_t1_map(t1_map: Image) -> Image:
    """Give a map of T1, in any unit, the contrast of a T1w: its reciprocal.

    Air holds zeros or noise in such maps; times far shorter than any tissue's become dark.
    """
    times = t1_map.data
    if not (times > 0).any():
        return t1_map
    centre = tuple(slice(n // 3, n - n // 3) for n in times.shape)
    typical = np.median(times[centre][times[centre] > 0])
    return t1_map.with_data(
        np.where(times > 0.2 * typical, typical / np.maximum(times, 0.5 * typical), 0)
    )


def _volume_of(image: Image) -> float:
    return np.count_nonzero(image.data > 0) * image.grid.voxel_volume


def _without_bright_noise(head: Image) -> Image:
    """In an MP2RAGE's uniform image, air and bone are noise that spans the whole range."""
    sample = head.data[::3, ::3, ::3]
    top = np.percentile(sample, 99)
    faces = np.concatenate([sample.take([0, -1], axis).ravel() for axis in range(3)])
    if np.median(faces) < 0.2 * top:
        return head
    voxel = head.grid.voxel_size
    roughness = smooth(head.with_data(np.abs(head.data - smooth(head, voxel).data)), 1.5 * voxel)
    of_air = np.median(np.abs(faces - np.median(faces)))
    return head.with_data(head.data * ramp(roughness.data, 0.7 * of_air, 0.4 * of_air))


def _working_head(head: Image, size: float) -> Image:
    """Scaled so that the middle of the head is near 1, and with the scalp's fat no brighter."""
    grid = lattice_of(head, size).covering(head.grid.corners())
    small = resample(blurred_for(head, size), grid)
    middle = smooth(small.with_data(small.data > small.data.mean()), 8 * size).data
    level = np.percentile(small.data[middle >= 0.9 * middle.max()], 75)
    return small.with_data(np.minimum(small.data / max(level, 1e-30), 1.3))


def _fit_template(head: Image, small: Image, template: Image, hints: list[Affine]) -> _Fit:
    size = float(small.grid.voxel_size[0])
    outline = outline_of(template)
    # The rim is dark in both: empty in the template, fluid and bone in the head.
    pair = Pair(template, small, dilate(outline, size), head.grid)
    # The scalp is a stronger edge than the brain's, and would draw the template to it. So the dark
    # line of the skull is widened, and each start is judged by what lies well inside the brain.
    widened = replace(pair, moving=small.with_data(ndimage.minimum_filter(small.data, 3)))
    inside = replace(pair, region=erode(outline, 6 * size))
    tries = []
    for start in [*hints, *find_brain(widened, HEAD_SIZES)]:
        affine, _ = align(widened, start, [3 * size], rigid=False)
        tries.append((Level(inside, 2 * size, affine).match(affine)[0], affine))
    affine, _ = align(pair, max(tries, key=lambda each: each[0])[1], [2 * size], rigid=False)
    stages = [Stage(2 * size, 20, elastic=1), Stage(1.5 * size, 20, elastic=1)]
    found = Registration(affine, deform(pair, affine, stages))
    match = Level(inside, 2 * size, affine).match(affine)[0]

    placed = found.to_moving(template.grid)
    height = template.grid.points()[..., 2]
    low, high = np.percentile(height[outline.data], [0, 100])
    cerebrum = placed[outline.data & (height > 0.75 * low + 0.25 * high)]
    voxels = apply_affine(np.linalg.inv(head.affine), cerebrum)
    outside = ((voxels < -0.5) | (voxels > np.array(head.data.shape) - 0.5)).any(axis=1)
    box = small.grid.covering(placed[outline.data][::11], margin=3)
    mask = Image(values_at(smooth(outline, size / 2), found.to_fixed(box)), box.affine)
    return _Fit(resample(mask, small.grid), match, float(outside.mean()))


def _place_scan(scan_brain: Image, head: Image, small: Image) -> tuple[Image, Affine]:
    """The scan's brain at working resolution, and the rigid map from it to the head."""
    size = float(small.grid.voxel_size[0])
    scan = coarse_brain(scan_brain, size)
    seen = in_view(scan_brain.grid, scan.grid, np.eye(4))
    region = scan.with_data(dilate(outline_of(scan), size).data * seen)
    pair = Pair(scan, small, region, head.grid)
    to_head, _ = align(pair, find_brain(pair)[0], [3 * size, 2 * size], rigid=True)
    return scan, to_head


def _straying(fit: _Fit, scan: Image, view: Grid, to_head: Affine) -> float:
    """Where the scan can tell: the share of the brain mask that lies outside the scan's."""
    near = dilate(outline_of(scan), _MARGIN_VOXELS * float(scan.grid.voxel_size[0]))
    seen = in_view(view, fit.mask.grid, np.linalg.inv(to_head)) > 0.99
    inside = (fit.mask.data > 0.5) & seen
    outside = resample(near.moved(to_head), fit.mask.grid).data < 0.5
    return float((inside & outside).sum() / max(inside.sum(), 1))


def _best_fit(head: Image, template: Image, scan_brain: Image | None) -> tuple[_Fit, str]:
    size = working_voxel_mm(template)
    small = _working_head(_without_bright_noise(head), size)
    template = coarse_brain(with_holes_filled(template), size)
    if scan_brain:
        # The scan's brain has the right size and no scalp, so the way through it is a safe start.
        scan, to_head = _place_scan(scan_brain, head, small)
        view = scan_brain.grid if is_clipped(scan_brain) else None
        pair = Pair(template, scan, dilate(outline_of(template), size), view)
        fit = _fit_template(head, small, template, [to_head @ find_brain(pair, HEAD_SIZES)[0]])
        straying = _straying(fit, scan, scan_brain.grid, to_head)
    else:
        fit, straying = _fit_template(head, small, template, []), 0
    if fit.match < _POOR_MATCH:
        return fit, f"it does not look like a T1w of a brain (a match of {fit.match:.2f})"
    if fit.cut_off > _MOST_CUT_OFF:
        return fit, f"its field of view cuts off {fit.cut_off:.0%} of the cerebrum"
    if straying > _MOST_STRAYING:
        return fit, f"{straying:.0%} of its brain mask lies outside that of the diffusion scan"
    return fit, ""


def extract_brain(head: Image, template: Image, scan_brain: Image | None = None) -> Extraction:
    """Correct a T1w for bias, and zero all but its brain. It may be a bare brain already.

    `scan_brain` is a masked diffusion-weighted image of the person, in any position.
    """
    grid, head = head.grid, head.with_data(np.maximum(head.data, 0)).canonical()
    if not head.data.any():
        return Extraction(None, "it holds only zeros")
    fit, defect = _best_fit(head, template, scan_brain)
    if fit.match < _NO_MATCH or fit.cut_off > 0.5:
        return Extraction(None, defect)
    if _volume_of(head) < 1.15 * _volume_of(template) and not _has_scalp(head, fit):
        mask = fill_holes(head.with_data(head.data > 0))
    else:
        mask = head.with_data(resample(fit.mask, head.grid).data > 0.5)
    head, mask = (image.cropped(mask.data, margin=2) for image in (head, mask))
    mask = largest_component(mask)
    corrected = head.data / estimate_bias(head, mask, 25 * working_voxel_mm(template)).data
    brain = apply_brain_mask(head.with_data(corrected), mask)
    return Extraction(resample(brain, grid, order=0), defect)


def _has_scalp(head: Image, fit: _Fit) -> bool:
    near = dilate(fit.mask.with_data(fit.mask.data > 0.5), 3 * fit.mask.grid.voxel_size[0])
    tissue = resample(head.with_data(head.data > 0), near.grid).data > 0.5
    return bool((tissue & ~near.data).sum() > 0.1 * tissue.sum())


def apply_brain_mask(image: Image, mask: Image) -> Image:
    """Zero outside the mask and positive inside it, with white matter near 1."""
    inside = resample(mask, image.grid).data > 0.5
    if not (image.data[inside] > 0).any():
        raise InputError(
            "The brain mask does not lie over the structural image. Check that they match."
        )
    scaled = image.data / np.percentile(image.data[inside], 90)
    return image.with_data(np.maximum(scaled, 1e-3) * inside)


def brain_of_atlas(t1w: Image, labels: Image, template: Image) -> Image:
    """The brain of a labelled T1w: what its labels outline, if they cover a whole brain."""
    if _volume_of(labels) < 0.55 * _volume_of(template):
        if not (found := extract_brain(t1w, template)).brain:
            raise InputError(f"An atlas's T1w cannot be used: {found.defect}. Leave it out.")
        return found.brain
    size = working_voxel_mm(template)
    coarse = at_voxel_size(labels.with_data(labels.data > 0), size)
    return apply_brain_mask(t1w, fill_holes(close(coarse.with_data(coarse.data > 0.3), 3 * size)))
