"""Classify voxels as isotropic, one fibre or crossing fibres, by spherical harmonics.

The harmonics are fitted to the apparent diffusivity along each gradient (Parker and Alexander
2003). The three classes are the orders 0, 2 and 4.
"""

from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from ..diffusion.tensor import log_signal
from ..io.gradients import Gradients

DIRECTIONS_FOR_ORDER_4 = 30
"""The directions needed to fit harmonics of order 4: twice their number of coefficients."""


def best_shell(gradients: Gradients) -> NDArray[np.bool_]:
    """Return which volumes are b=0 or in the shell with the most directions.

    If shells have equally many directions, the one with the highest b-value is chosen.
    """
    shell_numbers = gradients.shell_numbers
    best = max(
        range(1, shell_numbers.max() + 1),
        key=lambda shell: (gradients[shell_numbers == shell].n_directions, shell),
    )
    return np.isin(shell_numbers, (0, best))


def harmonic_basis(bvecs: NDArray[np.floating], order: int) -> NDArray[np.float64]:
    """Return an orthonormal (directions, coefficients) basis of the even harmonics up to `order`.

    On the unit sphere the monomials of that degree span the same functions.
    """
    powers = combinations_with_replacement(range(3), order)
    monomials = np.column_stack([bvecs[:, list(axes)].prod(axis=1) for axes in powers])
    return np.linalg.qr(monomials)[0]


def apparent_diffusivities(
    signal: NDArray[np.floating], gradients: Gradients
) -> NDArray[np.float64]:
    """Return the (voxels, weighted volumes) apparent diffusivity along each gradient, in mm^2/s."""
    logs = log_signal(signal)
    weighted = ~gradients.unweighted
    log_s0 = np.log(np.exp(logs[:, ~weighted]).mean(axis=1, keepdims=True))
    return (log_s0 - logs[:, weighted]) / gradients.bvals[weighted]


def select_orders(
    profiles: NDArray[np.floating],
    bvecs: NDArray[np.floating],
    max_order: int,
    significance: float,
) -> NDArray[np.int8]:
    """Return the order of harmonics that each voxel's profile of apparent diffusivities needs.

    `profiles` is (voxels, directions). Starting from order 0, a higher order is accepted if an
    F-test at the level `significance` prefers it to the last order that was accepted.
    """
    from scipy.special import fdtri

    def fit_order(order: int) -> tuple[NDArray[np.floating], int]:
        """Return each voxel's residual sum of squares, and its degrees of freedom."""
        basis = harmonic_basis(bvecs, order)
        residuals = profiles - profiles @ basis @ basis.T
        floor = 1e-12 * (profiles**2).sum(axis=1)  # so that rounding is not taken for a signal
        return (residuals**2).sum(axis=1) + floor, len(bvecs) - basis.shape[1]

    if len(bvecs) <= 6:  # order 2 fits exactly, which leaves no residual to test against
        return np.full(len(profiles), 2, np.int8)
    orders = np.zeros(len(profiles), np.int8)
    fits = {order: fit_order(order) for order in range(0, max_order + 1, 2)}
    for order in range(2, max_order + 1, 2):
        error, df = fits[order]
        for lower in range(0, order, 2):
            lower_error, lower_df = fits[lower]
            extra_df = lower_df - df
            critical_ratio = fdtri(extra_df, df, 1 - significance) * extra_df / df
            significant = lower_error - error > critical_ratio * error
            orders[(orders == lower) & significant] = order
    return orders
