"""Agreement of parcels with a simulated truth."""

import numpy as np
from numpy.typing import NDArray

from ..space.images import Image
from ..space.resampling import resample


def dice_by_parcel(found: Image, truth: Image) -> NDArray[np.float64]:
    """Dice for each of the truth's labels, from 1. A parcel that was not found scores 0."""
    labels = resample(found, truth.grid, order=0).data
    size = truth.data.max() + 1

    def count(values: NDArray[np.integer]) -> NDArray[np.intp]:
        return np.bincount(values.ravel(), minlength=size)[1:size]

    return 2 * count(labels[labels == truth.data]) / (count(labels) + count(truth.data))
