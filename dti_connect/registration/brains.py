"""Make images of brains ready to be aligned."""

import numpy as np

from ..space.images import Grid, Image, rotation_of
from ..space.morphology import dilate, is_clipped
from ..space.resampling import blurred_for, resample
from .levels import Pair, in_view


def lattice_of(image: Image, size: float) -> Grid:
    """Cubic voxels on the image's axes, squared up: ITK's files can hold no shear."""
    affine = image.canonical().affine.copy()
    affine[:3, :3] = size * rotation_of(affine)
    return Grid((1, 1, 1), affine)


def box_round(brain: Image) -> np.ndarray:
    """(8, 3) corners."""
    return brain.cropped(brain.data > 0).grid.corners()


def coarse_brain(brain: Image, size: float) -> Image:
    """The brain at working resolution, scaled to about 1, with a margin. A cut face is extended."""
    brain = brain.canonical()
    grid = lattice_of(brain, size).covering(box_round(brain), margin=6)
    near = brain.cropped(brain.data > 0, margin=int(2 * size / brain.grid.voxel_size.min()) + 1)
    coarse = resample(blurred_for(near, size), grid, extend=is_clipped(brain)).data
    return Image(coarse / np.percentile(coarse[coarse > 0.1 * coarse.max()], 90), grid.affine)


def outline_of(coarse: Image) -> Image:
    return coarse.with_data(coarse.data > 0.1)


def pair_of_brains(fixed: Image, moving: Image, size: float, n_threads: int = 1) -> Pair:
    """Beyond the face of an image that cuts through its brain, nothing is matched."""
    small = coarse_brain(fixed, size)
    region = dilate(outline_of(small), 3 * size)
    if is_clipped(fixed):
        region = region.with_data(region.data * in_view(fixed.grid, small.grid, np.eye(4)))
    view = moving.grid if is_clipped(moving) else None
    return Pair(small, coarse_brain(moving, size), region, view, n_threads=n_threads)
