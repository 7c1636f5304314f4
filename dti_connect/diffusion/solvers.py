"""Solve the linear systems of `reversed_pair`, whose unknowns are whole 3D arrays."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float32]


def diff_transpose(values: Array, axis: int) -> Array:
    """Apply the transpose of ``np.diff``, which makes an array one longer along `axis`."""
    return -np.diff(values, axis=axis, prepend=np.float32(0), append=np.float32(0))


def tridiagonal_solver(diagonal: Array, off_diagonal: Array) -> Callable[[Array], Array]:
    """Return a function that solves a symmetric tridiagonal system for each line along axis 0."""
    pivots = diagonal.copy()
    ratios = off_diagonal.copy()
    for row in range(len(off_diagonal)):
        ratios[row] /= pivots[row]
        pivots[row + 1] -= ratios[row] * off_diagonal[row]

    def solve(values: Array) -> Array:
        values = values.copy()
        for row in range(len(ratios)):
            values[row + 1] -= ratios[row] * values[row]
        values /= pivots
        for row in reversed(range(len(ratios))):
            values[row] -= ratios[row] * values[row + 1]
        return values

    return solve


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    iterations: int,
) -> Array:
    """Solve ``multiply(x) = target`` approximately, by preconditioned conjugate gradients."""
    solution = np.zeros_like(target)
    residual = target.copy()
    direction = np.zeros_like(target)
    previous_size = 1.0
    for _ in range(iterations):
        preconditioned = precondition(residual)
        size = float(np.vdot(residual, preconditioned))
        if size < 1e-12:
            break
        direction = preconditioned + size / previous_size * direction
        previous_size = size
        product = multiply(direction)
        step = size / float(np.vdot(direction, product))
        solution += step * direction
        residual -= step * product
    return solution
