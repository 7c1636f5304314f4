"""Classify voxels by the spherical harmonics of their diffusivity (Parker and Alexander 2003)."""

from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from ..diffusion.tensor import log_signal
from ..io.gradients import Gradients

DIRECTIONS_FOR_ORDER_4 = 30
"""Twice its number of coefficients."""


def best_shell(gradients: Gradients) -> NDArray[np.bool_]:
    """The b=0 volumes, and the shell with most directions; of equals, the highest."""
    numbers = gradients.shell_numbers
    best = max(range(1, numbers.max() + 1), key=lambda n: (gradients[numbers == n].n_directions, n))
    return np.isin(numbers, (0, best))


def harmonics(bvecs: NDArray[np.floating], order: int) -> NDArray[np.float64]:
    """(directions, coefficients) orthonormal columns that span the even harmonics up to `order`.

    On the unit sphere the monomials of that degree span the same functions.
    """
    powers = combinations_with_replacement(range(3), order)
    return np.linalg.qr(np.column_stack([bvecs[:, list(axes)].prod(axis=1) for axes in powers]))[0]


def diffusivities(signal: NDArray[np.floating], gradients: Gradients) -> NDArray[np.float64]:
    """(voxels, weighted volumes) the apparent diffusivity along each gradient."""
    logs, weighted = log_signal(signal), ~gradients.unweighted
    log_s0 = np.log(np.exp(logs[:, ~weighted]).mean(axis=1, keepdims=True))
    return (log_s0 - logs[:, weighted]) / gradients.bvals[weighted]


def classify(
    profiles: NDArray[np.floating], bvecs: NDArray[np.floating], highest: int, significance: float
) -> NDArray[np.int8]:
    """Each profile's order: a higher one is taken if the F-test prefers it to the last taken."""
    from scipy.special import fdtri

    def unexplained(order: int) -> tuple[NDArray[np.floating], int]:
        basis = harmonics(bvecs, order)
        residuals = profiles - profiles @ basis @ basis.T
        floor = 1e-12 * (profiles**2).sum(axis=1)  # so that rounding is not taken for a signal
        return (residuals**2).sum(axis=1) + floor, len(bvecs) - basis.shape[1]

    if len(bvecs) <= 6:  # nothing is left to test against
        return np.full(len(profiles), 2, np.int8)
    orders = np.zeros(len(profiles), np.int8)
    fits = {order: unexplained(order) for order in range(0, highest + 1, 2)}
    for order in range(2, highest + 1, 2):
        error, freedom = fits[order]
        for lower in range(0, order, 2):
            extra = fits[lower][1] - freedom
            needed = fdtri(extra, freedom, 1 - significance) * extra / freedom
            orders[(orders == lower) & (fits[lower][0] - error > needed * error)] = order
    return orders
