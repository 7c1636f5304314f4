"""Typed entry to the ball-and-sticks sampler."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .dispatch import load_kernel

# The kernel works in um^2/ms and ms/um^2, where both d and b are near 1.
_UNIT = 1000.0


@dataclass(frozen=True)
class Sticks:
    """Parameters of the model, with any leading shape."""

    s0: NDArray[np.floating]
    diffusivity: NDArray[np.floating]
    """mm^2/s."""
    spread: NDArray[np.floating]
    """Standard deviation of the diffusivity over its mean; only the gamma model uses it."""
    fractions: NDArray[np.floating]
    """(..., sticks)."""
    directions: NDArray[np.floating]
    """(..., sticks, 3) unit vectors, in the axes of the gradients."""


def sample_sticks(
    signal: NDArray[np.floating],
    bvals: NDArray[np.floating],
    bvecs: NDArray[np.floating],
    start: Sticks,
    voxel_ids: NDArray[np.integer],
    *,
    gamma: bool,
    burn_in: int,
    samples: int,
    thinning: int,
    seed: int,
) -> Sticks:
    """Draw from the posterior of each voxel, with the GIL released.

    Parameters
    ----------
    signal : (voxels, volumes) array
        Scaled so that S0 is near 1.
    bvals, bvecs : (volumes,) and (volumes, 3) arrays
        In s/mm^2, and of unit length.
    start : Sticks of shape (voxels,)
        Where each chain begins. It sets the number of sticks.
    voxel_ids : (voxels,) array
        With `seed`, the key of each voxel's random stream.
    gamma : bool
        Whether the diffusivity has a gamma distribution.

    Returns
    -------
    Sticks of shape (voxels, samples)
    """
    n_voxels, n_sticks = start.fractions.shape
    if signal.shape != (n_voxels, len(bvals)) or bvecs.shape != (len(bvals), 3):
        raise ValueError("signal, gradients and start differ in shape")
    if voxel_ids.shape != (n_voxels,):
        raise ValueError("each voxel needs one id")
    sticks = np.concatenate([start.fractions[..., None], start.directions], axis=-1)
    rows = np.column_stack(
        [start.s0, start.diffusivity * _UNIT, start.spread, sticks.reshape(n_voxels, 4 * n_sticks)]
    )
    b = np.asarray(bvals) / _UNIT
    shell_b, shell = np.unique(b, return_inverse=True)
    out = np.empty((n_voxels, samples, rows.shape[1]), np.float32)
    load_kernel("sampler").sample(
        np.ascontiguousarray(signal, np.float32),
        np.ascontiguousarray(rows, np.float32),
        np.ascontiguousarray(voxel_ids, np.uint64),
        np.ascontiguousarray(bvecs * np.sqrt(b)[:, None], np.float32),
        shell_b.astype(np.float32),
        shell.astype(np.int32),
        gamma,
        burn_in,
        thinning,
        seed,
        out,
    )
    sticks = out[..., 3:].reshape(n_voxels, samples, n_sticks, 4)
    return Sticks(out[..., 0], out[..., 1] / _UNIT, out[..., 2], sticks[..., 0], sticks[..., 1:])
