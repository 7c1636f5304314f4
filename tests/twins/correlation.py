"""The local correlation of two images in plain NumPy, computed one window at a time."""

import numpy as np


def local_correlation(fixed, moved, weight, radius, noise, any_sign=False):
    """Return the weighted sum of the squared correlations in a window round each voxel.

    The weight must be zero within `radius` of the image's edges.
    """
    total = 0.0
    for centre in np.argwhere(weight):
        window = tuple(slice(c - radius, c + radius + 1) for c in centre)
        pair = [image[window].ravel() for image in (fixed, moved)]
        matrix = np.cov(pair, aweights=weight[window].ravel(), bias=True)
        (fixed_variance, covariance), (_, moved_variance) = matrix
        square = covariance**2 if any_sign else covariance * abs(covariance)
        variances = (fixed_variance + noise) * (moved_variance + noise)
        total += weight[tuple(centre)] * square / variances
    return total
