"""Find the brain in a structural image."""

import numpy as np

from ..errors import InputError
from ..space.images import Image
from ..space.morphology import close, dilate, fill_holes, largest_component, otsu_threshold
from ..space.resampling import at_voxel_size, resample, smooth, values_at
from .ants_tools import Stage, estimate_bias, register
from .registration import HEAD_SIZES, coarse_brain, with_holes_filled
from .search import find_brain
from .tissues import working_voxel_mm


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


def _fit_template(head: Image, template: Image) -> Image:
    """The template's brain, as a soft mask over `head`."""
    size = working_voxel_mm(template)
    small, template = at_voxel_size(head, size), coarse_brain(with_holes_filled(template), size)
    tissue = small.with_data(small.data > 0.7 * otsu_threshold(small.data))
    small = small.with_data(small.data / estimate_bias(small, tissue, 50 * size).data)
    outline = template.with_data(template.data > 0.1 * template.data.max())
    stages = [
        Stage("Rigid", (60, 30, 0)),
        Stage("Affine", (80, 40, 0)),
        Stage("SyN", (30, 8, 0), "CC", 6),
    ]
    # The rim is dark in both: empty in the template, fluid and bone in the head.
    found = register(
        template,
        small,
        stages,
        find_brain(template, small, HEAD_SIZES),
        fixed_mask=dilate(outline, size),
    )
    return small.with_data(
        values_at(smooth(outline, size / 2), found.to_fixed(small.grid.points()))
    )


def extract_brain(head: Image, template: Image) -> Image:
    """Correct a T1w for bias, and zero all but its brain. It may be a bare brain already."""
    grid, head = head.grid, head.with_data(np.maximum(head.data, 0)).canonical()
    if not head.data.any():
        raise InputError("The structural image holds only zeros. Convert it again.")
    if _volume_of(head) < 1.15 * _volume_of(template) and (head.data == 0).mean() > 0.4:
        mask = fill_holes(head.with_data(head.data > 0))
    else:
        mask = head.with_data(resample(_fit_template(head, template), head.grid).data > 0.5)
    head, mask = (image.cropped(mask.data, margin=12) for image in (head, mask))
    mask = largest_component(mask)
    corrected = head.data / estimate_bias(head, mask, 25 * working_voxel_mm(template)).data
    return resample(apply_brain_mask(head.with_data(corrected), mask), grid, order=0)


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
        return extract_brain(t1w, template)
    size = working_voxel_mm(template)
    coarse = at_voxel_size(labels.with_data(labels.data > 0), size)
    return apply_brain_mask(t1w, fill_holes(close(coarse.with_data(coarse.data > 0.3), 3 * size)))
