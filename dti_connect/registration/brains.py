"""Prepare brain-extracted images for registration: downsample, scale and mask out lesions."""

import numpy as np
from scipy import ndimage

from ..space.images import Grid, Image, rotation_of
from ..space.morphology import dilate, is_clipped
from ..space.resampling import blurred_for, resample
from .levels import ImagePair, in_view

_TEMPLATE_BRAIN_MM3 = 1.8e6
_HUMAN_VOXEL_MM = 2.0
_SMALLEST_VOXEL_MM = 0.1


def working_voxel_mm(brain: Image) -> float:
    """Return the voxel size at which to register a brain: 2 mm, or less for a much smaller brain.

    Parameters
    ----------
    brain : Image
        An (x, y, z) mask or image that is zero outside the brain.

    Returns
    -------
    float
        The size in mm. It is 2 for a brain with over a third of the template's volume. For smaller
        ones it is in proportion to the brain's linear size, down to 0.1.
    """
    relative_volume = np.count_nonzero(brain.data) * brain.grid.voxel_volume / _TEMPLATE_BRAIN_MM3
    if relative_volume > 1 / 3:
        return _HUMAN_VOXEL_MM
    scaled_mm = _HUMAN_VOXEL_MM * float(np.cbrt(relative_volume))
    return max(round(scaled_mm, 1), _SMALLEST_VOXEL_MM)


def isotropic_lattice(image: Image, voxel_mm: float) -> Grid:
    """Return a grid of one cubic voxel on an image's axes, to be extended by `Grid.covering`.

    The axes are made exactly perpendicular, because ITK's files cannot hold a shear.
    """
    affine = image.canonical().affine.copy()
    affine[:3, :3] = voxel_mm * rotation_of(affine)
    return Grid((1, 1, 1), affine)


def bounding_box_corners(brain: Image) -> np.ndarray:
    """Return the (8, 3) world positions of the corners of the box around the positive voxels."""
    return brain.cropped(brain.data > 0).grid.corners()


def coarse_brain(brain: Image, voxel_mm: float) -> Image:
    """Return a brain resampled to this voxel size, with a margin, and scaled so tissue is near 1.

    Where the field of view truncates the brain, the last slice is repeated outwards.
    """
    brain = brain.canonical()
    grid = isotropic_lattice(brain, voxel_mm).covering(bounding_box_corners(brain), margin=6)
    blur_margin = int(2 * voxel_mm / brain.grid.voxel_size.min()) + 1
    cropped = brain.cropped(brain.data > 0, margin=blur_margin)
    coarse = resample(blurred_for(cropped, voxel_mm), grid, extend=is_clipped(brain)).data
    brightness = np.percentile(coarse[coarse > 0.1 * coarse.max()], 90)
    return Image(coarse / brightness, grid.affine)


def coarse_brain_mask(coarse: Image) -> Image:
    """Return the brain mask of an image that `coarse_brain` has made."""
    return coarse.with_data(coarse.data > 0.1)


def with_lesion_filled(image: Image, lesion: Image | None) -> Image:
    """Fill in a lesion from the tissue around it, so that it cannot attract a registration.

    Parameters
    ----------
    image : Image
        The (x, y, z) image. It is not changed.
    lesion : Image or None
        The lesion mask, on any grid.

    Returns
    -------
    Image
        A filled copy, or `image` itself if no lesion covers any of its positive voxels.
    """
    if not lesion:
        return image
    in_lesion = (resample(lesion, image.grid).data > 0) & (image.data > 0)
    if not in_lesion.any():
        return image
    filled = image.with_data(image.data.astype(np.float32))
    box = filled.cropped(in_lesion, margin=4)  # a view, so writing to it changes `filled`
    hole = image.with_data(in_lesion).cropped(in_lesion, margin=4).data
    nearest_tissue = ndimage.distance_transform_edt(
        hole | (box.data <= 0), box.grid.voxel_size, return_distances=False, return_indices=True
    )
    from_surroundings = ndimage.gaussian_filter(box.data[tuple(nearest_tissue)], 3)
    box.data[hole] = from_surroundings[hole]
    return filled


def _lesion_with_margin(lesion: Image, grid: Grid) -> Image:
    """Return a lesion mask on `grid`, enlarged for its blurred edge and for a warp's movement."""
    voxel_mm = float(grid.voxel_size[0])
    on_grid = resample(blurred_for(lesion, voxel_mm), grid)
    return dilate(Image(on_grid.data > 0.1, grid.affine), voxel_mm)


def pair_of_brains(
    fixed: Image,
    moving: Image,
    voxel_mm: float,
    n_threads: int = 1,
    *,
    fixed_lesion: Image | None = None,
    moving_lesion: Image | None = None,
) -> ImagePair:
    """Return two brain-extracted images at this voxel size, ready to be registered.

    Lesion voxels are excluded from the registration's cost function. Where the field of view of
    either image truncates the brain, the missing part is ignored.
    """
    coarse_fixed = coarse_brain(with_lesion_filled(fixed, fixed_lesion), voxel_mm)
    grid = coarse_fixed.grid
    region = dilate(coarse_brain_mask(coarse_fixed), 3 * voxel_mm)
    if fixed_lesion:
        region = region.with_data(region.data & ~_lesion_with_margin(fixed_lesion, grid).data)
    if is_clipped(fixed):
        region = region.with_data(region.data * in_view(fixed.grid, grid, np.eye(4)))

    coarse_moving = coarse_brain(with_lesion_filled(moving, moving_lesion), voxel_mm)
    ignored = _lesion_with_margin(moving_lesion, coarse_moving.grid) if moving_lesion else None
    return ImagePair(
        fixed=coarse_fixed,
        moving=coarse_moving,
        region=region,
        moving_view=moving.grid if is_clipped(moving) else None,
        n_threads=n_threads,
        moving_ignored=ignored,
    )
