"""Simulated gradients and diffusion signals."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..io.gradients import Gradients


def spiral_gradients(
    n_directions: int, shells: Sequence[float] = (1000,), n_unweighted: int = 1
) -> Gradients:
    """`n_directions` on each shell, together evenly spread on a golden-angle spiral."""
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
    """The noiseless ball-and-sticks signal (voxels, volumes), with S0 = 1.

    Parameters
    ----------
    directions : (voxels, sticks, 3) array
    fractions : array that broadcasts to (voxels, sticks)
    diffusivity : array that broadcasts to (voxels,)
        mm^2/s.
    spread : float
        Standard deviation, over the mean, of a gamma distribution of diffusivities.
    """
    fractions = np.broadcast_to(np.asarray(fractions, np.float32), directions.shape[:2])
    bd = np.outer(np.broadcast_to(diffusivity, len(directions)), gradients.bvals).astype(np.float32)

    def decay(x: NDArray[np.floating]) -> NDArray[np.floating]:
        return (1 + x * spread**2) ** (-1 / spread**2) if spread else np.exp(-x)

    signal = (1 - fractions.sum(axis=1, keepdims=True)) * decay(bd)
    for stick in range(directions.shape[1]):
        cosines = (directions[:, stick] @ gradients.bvecs.T).astype(np.float32)
        signal += fractions[:, [stick]] * decay(bd * cosines**2)
    return signal


def add_rician_noise(
    signal: NDArray[np.floating], sigma: float, rng: np.random.Generator
) -> NDArray[np.float32]:
    """The magnitude after Gaussian noise is added to the real and imaginary parts."""
    real, imaginary = rng.standard_normal((2, *signal.shape), np.float32) * np.float32(sigma)
    return np.hypot(signal + real, imaginary).astype(np.float32, copy=False)
