"""Summarise sampled directions by their mean, dispersion and 95% cone of uncertainty."""

import numpy as np
from numpy.typing import NDArray

from ..diffusion.tensor import largest_eigenvalue_and_direction
from ..kernels.directions import absolute_cosines, sum_dyadics


def summarise_directions(directions: NDArray[np.floating]) -> dict[str, NDArray[np.floating]]:
    """Return the mean and spread of (voxels, samples, 3) unit vectors, ignoring their signs.

    Returns
    -------
    direction : (voxels, 3)
        The principal eigenvector of the mean dyadic tensor v v', like bedpostx's ``dyads``.
    dispersion : (voxels,)
        One minus the largest eigenvalue of the mean dyadic tensor.
    cone : (voxels,)
        The angle from `direction`, in degrees, within which 95% of the distribution lies.
    """
    n_samples = directions.shape[1]
    mean_dyadic = sum_dyadics(directions) / n_samples
    largest_eigenvalue, mean_direction = largest_eigenvalue_and_direction(mean_dyadic)
    cosines = np.sort(absolute_cosines(directions, mean_direction), axis=1)
    # A further draw falls below the k-th of n sorted values with probability k / (n + 1).
    rank = max(0.05 * (n_samples + 1) - 1, 0)
    below = cosines[:, int(rank)]
    above = cosines[:, min(int(rank) + 1, n_samples - 1)]
    cone_cosine = below + (rank % 1) * (above - below)
    return {
        "direction": mean_direction,
        "dispersion": np.maximum(1 - largest_eigenvalue, 0),
        "cone": np.degrees(np.arccos(np.minimum(cone_cosine, 1))),
    }


def summarise_fibres(
    directions: NDArray[np.floating], fractions: NDArray[np.floating]
) -> dict[str, NDArray[np.floating]]:
    """Return the maps of each fibre, named like ``fraction1``, ``direction1`` and ``cone1``.

    `directions` is (voxels, samples, fibres, 3) and `fractions` is (voxels, samples, fibres). Where
    a fibre is absent, its direction, dispersion and cone are zero.
    """
    summaries = {}
    for fibre in range(directions.shape[2]):
        summaries[f"fraction{fibre + 1}"] = fractions[:, :, fibre].mean(axis=1, dtype=np.float32)
        present = directions[:, 0, fibre].any(axis=1)
        for name, values in summarise_directions(directions[:, :, fibre]).items():
            summaries[f"{name}{fibre + 1}"] = (values.T * present).T
    return summaries
