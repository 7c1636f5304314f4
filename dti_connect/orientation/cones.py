"""Summaries of sampled directions."""

import numpy as np
from numpy.typing import NDArray

from ..diffusion.tensor import principal_axes


def summarise_directions(directions: NDArray[np.floating]) -> dict[str, NDArray[np.floating]]:
    """Summarise (voxels, samples, 3) unit vectors, whose signs mean nothing.

    Returns
    -------
    direction : (voxels, 3)
        The main eigenvector of the mean of v v'.
    dispersion : (voxels,)
        One minus its eigenvalue.
    cone : (voxels,)
        The angle from `direction`, in degrees, within which 95% of the distribution lies.
    """
    n_samples = directions.shape[1]
    directions = np.ascontiguousarray(directions, float)
    values, vectors = principal_axes(np.swapaxes(directions, 1, 2) @ directions / n_samples)
    cosines = np.sort(np.abs(directions @ vectors[:, 0, :, None])[..., 0], axis=1)
    # A further draw falls below the k-th of n sorted values with probability k / (n + 1).
    rank = max(0.05 * (n_samples + 1) - 1, 0)
    below, above = cosines[:, int(rank)], cosines[:, min(int(rank) + 1, n_samples - 1)]
    edge = below + (rank % 1) * (above - below)
    return {
        "direction": vectors[:, 0],
        "dispersion": np.maximum(1 - values[:, 0], 0),
        "cone": np.degrees(np.arccos(np.minimum(edge, 1))),
    }


def summarise_fibres(
    directions: NDArray[np.floating], fractions: NDArray[np.floating]
) -> dict[str, NDArray[np.floating]]:
    """Summarise each fibre of (voxels, samples, fibres, 3), under names numbered from 1."""
    summaries = {}
    for fibre in range(directions.shape[2]):
        summaries[f"fraction{fibre + 1}"] = fractions[:, :, fibre].mean(axis=1, dtype=np.float32)
        present = directions[:, 0, fibre].any(axis=1)
        for name, values in summarise_directions(directions[:, :, fibre]).items():
            summaries[f"{name}{fibre + 1}"] = (values.T * present).T
    return summaries
