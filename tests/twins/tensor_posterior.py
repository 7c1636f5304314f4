"""The tensor's posterior by importance sampling, from equations 4.1 to 4.7 of Behrens 2004."""

import numpy as np


def weighted_tensors(signal, gradients, rng, n=60_000):
    """Return the eigenvalues, principal directions and importance weights of `n` tensors.

    `signal` is that of one voxel, which must be clearly anisotropic.
    """
    rows, columns = np.triu_indices(3)
    g = gradients.bvecs
    design = (
        -gradients.bvals[:, None] * g[:, rows] * g[:, columns] * np.where(rows == columns, 1, 2)
    )
    design = np.column_stack([design, np.ones(len(g))])
    weighted = design * signal[:, None]
    centre = np.linalg.lstsq(weighted, signal * np.log(signal))[0]
    variance = ((np.exp(design @ centre) - signal) ** 2).sum() / (len(g) - 7)
    normal = rng.normal(size=(n, 7))
    draws = (
        centre + normal @ np.linalg.cholesky(2 * variance * np.linalg.inv(weighted.T @ weighted)).T
    )
    matrices = np.zeros((n, 3, 3))
    matrices[:, rows, columns] = draws[:, :6]
    values, vectors = np.linalg.eigh(matrices, UPLO="U")
    error = ((np.exp(draws @ design.T) - signal) ** 2).sum(axis=1)
    # Flat in eigenvalues and rotation, and in S0 rather than its logarithm.
    prior = np.exp(draws[:, 6]) / np.abs(np.prod(values - np.roll(values, 1, axis=1), axis=1))
    weights = (error / error.min()) ** (-len(g) / 2) * prior * np.exp((normal**2).sum(axis=1) / 2)
    weights *= values[:, 0] > 0
    return values, vectors[:, :, 2], weights / weights.sum()
