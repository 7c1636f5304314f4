"""Estimate the partial volumes of grey matter and CSF in a T1w, as FSL's FAST does."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..registration.brains import working_voxel_mm
from ..space.images import Grid, Image
from ..space.intensities import ramp
from ..space.resampling import resample, smooth

_SMOOTHING_MM = 0.6
_STARTING_PERCENTILES = (5, 40, 85)
"""The first guesses at the intensities of CSF, grey matter and white matter."""
_K_MEANS_ITERATIONS = 100


@dataclass(frozen=True)
class Anatomy:
    """A participant's anatomical reference and its tissue classes, on one grid."""

    brain: Image
    """An image with T1w-like contrast: positive in the brain, and zero outside it."""
    grey: Image
    """The partial volume of grey matter, from 0 to 1."""
    csf: Image
    """The partial volume of CSF, from 0 to 1."""

    def at_seed_resolution(self, voxel_mm: float | None = None) -> "Anatomy":
        """Return the images resampled to `voxel_mm`, with the same axes and field of view.

        The default is 1 mm, or finer for a small brain.
        """
        grid = self.brain.grid.with_voxel_size(voxel_mm or working_voxel_mm(self.brain) / 2)
        if np.allclose(grid.voxel_size, self.brain.grid.voxel_size, rtol=1e-3):
            return self
        inside = resample(self.brain.with_data(self.brain.data > 0), grid).data > 0.5
        images = (resample(image, grid) for image in (self.brain, self.grey, self.csf))
        return Anatomy(*(image.with_data(image.data * inside) for image in images))

    def cropped(self) -> "Anatomy":
        """Return the images cropped to the brain, with a margin of one voxel."""
        inside = self.brain.data > 0
        return Anatomy(*(image.cropped(inside, 1) for image in (self.brain, self.grey, self.csf)))


def voxels_in_mask(mask: Image | None, grid: Grid) -> NDArray[np.bool_]:
    """Return which voxels of a grid lie at least half inside a mask. With no mask, none does."""
    return resample(mask, grid).data >= 0.5 if mask else np.zeros(grid.shape, bool)


def _tissue_means(quantiles: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return the mean intensities of CSF, grey and white matter, by k-means of sorted values.

    This is Lloyd's algorithm. Importing scikit-learn's would take a second.
    """
    means = np.percentile(quantiles, _STARTING_PERCENTILES)
    for _ in range(_K_MEANS_ITERATIONS):
        boundaries = (means[1:] + means[:-1]) / 2
        classes = np.split(quantiles, np.searchsorted(quantiles, boundaries))
        means = np.array(
            [
                members.mean() if len(members) else previous
                for members, previous in zip(classes, means, strict=True)
            ]
        )
    return means


def classify_tissues(brain: Image, lesion: Image | None = None) -> Anatomy:
    """Estimate the partial volumes of grey matter and CSF in each voxel of a T1w.

    They follow from where the voxel's intensity lies between the mean intensities of CSF, grey
    matter and white matter.

    Parameters
    ----------
    brain : Image
        A bias-corrected T1w that is zero outside the brain.
    lesion : Image, optional
        A lesion mask. Its voxels do not count towards the mean intensities.

    Returns
    -------
    Anatomy
        On the grid of `brain`.
    """
    inside = brain.data > 0
    smoothed_mask = smooth(brain.with_data(inside), _SMOOTHING_MM).data
    values = smooth(brain, _SMOOTHING_MM).data / np.maximum(smoothed_mask, 1e-3)
    healthy = inside & ~voxels_in_mask(lesion, brain.grid) if lesion else inside
    # NumPy finds so many quantiles far sooner in values that are sorted.
    quantiles = np.percentile(np.sort(values.T[healthy.T]), np.linspace(0.1, 99, 2000))
    csf_mean, grey_mean, white_mean = _tissue_means(quantiles)
    csf = ramp(values, grey_mean, csf_mean)
    grey = 1 - csf - ramp(values, grey_mean, white_mean)
    return Anatomy(brain, brain.with_data(grey * inside), brain.with_data(csf * inside))
