"""Score estimated parcels against the true parcels of a simulation."""

import numpy as np
from numpy.typing import NDArray

from ..space.images import Image
from ..space.resampling import resample


def dice_by_parcel(estimate: Image, truth: Image) -> NDArray[np.float64]:
    """Return the Dice coefficient between each estimated parcel and the true one.

    Parameters
    ----------
    estimate, truth : Image
        Label images in one world space. The estimate is resampled to the grid of the truth.

    Returns
    -------
    (labels,) array
        For the labels from 1 to the truth's largest. A parcel that the estimate lacks scores 0.
    """
    labels = resample(estimate, truth.grid, order=0).data
    size = truth.data.max() + 1

    def voxels_by_label(values: NDArray[np.integer]) -> NDArray[np.intp]:
        return np.bincount(values.ravel(), minlength=size)[1:size]

    intersections = voxels_by_label(labels[labels == truth.data])
    return 2 * intersections / (voxels_by_label(labels) + voxels_by_label(truth.data))
