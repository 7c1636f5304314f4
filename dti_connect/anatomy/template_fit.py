"""Fit the template's brain into a whole head."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..registration.brains import coarse_brain, lattice_of, outline_of
from ..registration.deformable import Stage, deform
from ..registration.levels import Level, Pair, in_view
from ..registration.linear import align
from ..registration.search import find_brain
from ..space.images import Affine, Grid, Image
from ..space.morphology import dilate, erode, is_clipped
from ..space.resampling import blurred_for, resample, smooth, values_at
from ..space.transforms import Registration
from .registration import HEAD_SIZES, with_holes_filled
from .tissues import ramp, working_voxel_mm

_MARGIN_VOXELS = 3
"""How far two good masks may differ, since a scan is distorted."""


@dataclass(frozen=True)
class TemplateFit:
    """The template in a head."""

    mask: Image
    """Soft, on the head's working grid."""
    match: float
    """The squared local correlation well inside the brain: about 0.5 in a sound T1w."""
    cut_off: float
    """The share of the cerebrum that lies outside the image."""
    disagreement: float = 0
    """With the brain of a diffusion scan."""


def _without_bright_noise(head: Image) -> Image:
    """In an MP2RAGE's uniform image, air and bone are noise that spans the whole range."""
    sample = head.data[::3, ::3, ::3]
    top = np.percentile(sample, 99)
    ends = [np.r_[: n // 6 + 1, n - n // 6 - 1 : n] for n in sample.shape]
    corners = sample[np.ix_(*ends)]
    air = corners[corners > 0]  # defacing and padding leave zeros
    if len(air) < 0.2 * corners.size or np.median(air) < 0.2 * top:
        return head
    voxel = head.grid.voxel_size
    roughness = smooth(head.with_data(np.abs(head.data - smooth(head, voxel).data)), 1.5 * voxel)
    of_air = np.median(np.abs(air - np.median(air)))
    return head.with_data(head.data * ramp(roughness.data, 0.7 * of_air, 0.4 * of_air))


def _working_head(head: Image, size: float) -> Image:
    """Scaled so that the middle of the head is near 1, and with the scalp's fat no brighter."""
    grid = lattice_of(head, size).covering(head.grid.corners())
    small = resample(blurred_for(head, size), grid)
    middle = smooth(small.with_data(small.data > small.data.mean()), 8 * size).data
    level = np.percentile(small.data[middle >= 0.9 * middle.max()], 75)
    return small.with_data(np.minimum(small.data / max(level, 1e-30), 1.3))


def _fit_template(head: Image, small: Image, template: Image, hints: list[Affine]) -> TemplateFit:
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
    outside = head.grid.leaves_out(cerebrum)
    box = small.grid.covering(placed[outline.data][::11], margin=3)
    mask = Image(values_at(smooth(outline, size / 2), found.to_fixed(box)), box.affine)
    return TemplateFit(resample(mask, small.grid), match, float(outside.mean()))


def _place_scan(scan_brain: Image, head: Image, small: Image) -> tuple[Image, Affine]:
    """The scan's brain at working resolution, and the rigid map from it to the head."""
    size = float(small.grid.voxel_size[0])
    scan = coarse_brain(scan_brain, size)
    seen = in_view(scan_brain.grid, scan.grid, np.eye(4))
    region = scan.with_data(dilate(outline_of(scan), size).data * seen)
    pair = Pair(scan, small, region, head.grid)
    to_head, _ = align(pair, find_brain(pair)[0], [3 * size, 2 * size], rigid=True)
    return scan, to_head


def _disagreement(fit: TemplateFit, scan: Image, view: Grid, to_head: Affine) -> float:
    """Where the scan can tell: the larger share of either brain that lies outside the other."""
    margin, grid = _MARGIN_VOXELS * float(scan.grid.voxel_size[0]), fit.mask.grid
    seen = in_view(view, grid, np.linalg.inv(to_head)) > 0.99
    masks = fit.mask, resample(outline_of(scan).moved(to_head), grid)
    own, scans = (mask.with_data((mask.data > 0.5) & seen) for mask in masks)
    return max(
        float((one.data & ~dilate(other, margin).data).sum() / max(one.data.sum(), 1))
        for one, other in ((own, scans), (scans, own))
    )


def find_template(head: Image, template: Image, scan_brain: Image | None) -> TemplateFit:
    """`scan_brain` is a masked diffusion-weighted image of the person, in any position."""
    size = working_voxel_mm(template)
    small = _working_head(_without_bright_noise(head), size)
    template = coarse_brain(with_holes_filled(template), size)
    if not scan_brain:
        return _fit_template(head, small, template, [])
    # The scan's brain has the right size and no scalp, so the way through it is a safe start.
    scan, to_head = _place_scan(scan_brain, head, small)
    view = scan_brain.grid if is_clipped(scan_brain) else None
    pair = Pair(template, scan, dilate(outline_of(template), size), view)
    fit = _fit_template(head, small, template, [to_head @ find_brain(pair, HEAD_SIZES)[0]])
    return replace(fit, disagreement=_disagreement(fit, scan, scan_brain.grid, to_head))
