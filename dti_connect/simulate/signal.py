"""Simulate gradient tables, the ball-and-stick signal, and Rician noise."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..io.gradients import Gradients


def spiral_gradients(
    n_directions: int, shells: Sequence[float] = (1000,), n_unweighted: int = 1
) -> Gradients:
    """Return a gradient table whose directions are spread evenly along a golden-angle spiral.

    Parameters
    ----------
    n_directions : int
        The number on each shell. The shells take turns along one spiral.
    shells : sequence of float
        The b-values, in s/mm^2.
    n_unweighted : int
        The number of b=0 volumes, which come first.

    Returns
    -------
    Gradients
    """
    total = n_directions * len(shells)
    index = np.arange(total)
    z = (index + 0.5) / total
    azimuth = index * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - z**2)
    vectors = np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])
    vectors[1::2] *= -1
    return Gradients(
        np.concatenate([np.zeros(n_unweighted), np.resize(np.array(shells, float), total)]),
        np.concatenate([np.zeros((n_unweighted, 3)), vectors]),
    )


def sticks_signal(
    gradients: Gradients,
    directions: NDArray[np.floating],
    fractions: ArrayLike,
    diffusivity: ArrayLike,
    spread: float = 0.0,
) -> NDArray[np.float32]:
    """Return the noiseless signal of the ball-and-stick model (Behrens et al. 2003), with S0 = 1.

    Parameters
    ----------
    gradients : Gradients
    directions : (voxels, sticks, 3) array
        Unit vectors.
    fractions : array that broadcasts to (voxels, sticks)
        The volume fraction of each stick.
    diffusivity : array that broadcasts to (voxels,)
        In mm^2/s.
    spread : float
        The standard deviation of a gamma distribution of diffusivities, divided by its mean. With
        0, there is a single diffusivity.

    Returns
    -------
    (voxels, volumes) array
    """
    fractions = np.broadcast_to(np.asarray(fractions, np.float32), directions.shape[:2])
    diffusivity = np.broadcast_to(diffusivity, len(directions))
    b_times_d = np.outer(diffusivity, gradients.bvals).astype(np.float32)

    def decay(x: NDArray[np.floating]) -> NDArray[np.floating]:
        return (1 + x * spread**2) ** (-1 / spread**2) if spread else np.exp(-x)

    signal = (1 - fractions.sum(axis=1, keepdims=True)) * decay(b_times_d)
    for stick in range(directions.shape[1]):
        cosines = (directions[:, stick] @ gradients.bvecs.T).astype(np.float32)
        signal += fractions[:, [stick]] * decay(b_times_d * cosines**2)
    return signal


def add_rician_noise(
    signal: NDArray[np.floating], sigma: float, rng: np.random.Generator
) -> NDArray[np.float32]:
    """Return the magnitude of a signal after complex Gaussian noise of SD `sigma` is added."""
    real, imaginary = rng.standard_normal((2, *signal.shape), np.float32) * np.float32(sigma)
    return np.hypot(signal + real, imaginary).astype(np.float32, copy=False)
