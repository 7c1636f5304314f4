"""The local correlation, window by window."""

import numpy as np


def local_correlation(fixed, moved, weight, radius, noise, any_sign=False):
    """Summed over the voxels. The weight must be zero within `radius` of the faces."""
    total = 0.0
    for centre in np.argwhere(weight):
        window = tuple(slice(c - radius, c + radius + 1) for c in centre)
        pair = [image[window].ravel() for image in (fixed, moved)]
        (of_fixed, both), (_, of_moved) = np.cov(pair, aweights=weight[window].ravel(), bias=True)
        square = both**2 if any_sign else both * abs(both)
        total += weight[tuple(centre)] * square / ((of_fixed + noise) * (of_moved + noise))
    return total
