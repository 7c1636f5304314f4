"""Run the MCMC sampler of the ball-and-stick model, which is compiled from `_sampler.pyx`.

It does the work of xfibres, the program that FSL's bedpostx runs.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .dispatch import load_kernel

# The kernel takes diffusivities in um^2/ms and b-values in ms/um^2, so that both are near 1.
_UNIT_SCALE = 1000.0


@dataclass(frozen=True)
class Sticks:
    """The parameters of the ball-and-stick model, as arrays with any leading shape."""

    s0: NDArray[np.floating]
    """The signal at b=0."""
    diffusivity: NDArray[np.floating]
    """The diffusivity of the ball and along the sticks, in mm^2/s."""
    spread: NDArray[np.floating]
    """Standard deviation of the diffusivity over its mean; only the gamma model uses it."""
    fractions: NDArray[np.floating]
    """(..., sticks) volume fractions. The ball has the remainder."""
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
    """Draw MCMC samples from each voxel's ball-and-stick posterior, with the GIL released.

    Parameters
    ----------
    signal : (voxels, volumes) array
        Scaled so that S0 is near 1.
    bvals : (volumes,) array
        In s/mm^2.
    bvecs : (volumes, 3) array
        Unit vectors.
    start : Sticks of shape (voxels,)
        Where each chain begins. It sets the number of sticks.
    voxel_ids : (voxels,) array
        Each voxel's id, which with `seed` selects its stream of random numbers.
    gamma : bool
        Whether the diffusivity has a gamma distribution (Jbabdi 2012).
    burn_in : int
        The number of iterations before any sample is kept.
    samples : int
        The number of samples to keep.
    thinning : int
        The number of iterations for each sample that is kept.
    seed : int
        The random seed.

    Returns
    -------
    Sticks of shape (voxels, samples)
        The sticks are not sorted by volume fraction.
    """
    n_voxels, n_sticks = start.fractions.shape
    if signal.shape != (n_voxels, len(bvals)) or bvecs.shape != (len(bvals), 3):
        raise ValueError("signal, gradients and start differ in shape")
    if voxel_ids.shape != (n_voxels,):
        raise ValueError("each voxel needs one id")
    # A row of the kernel's is S0, diffusivity and spread, then each stick's fraction, x, y and z.
    sticks = np.concatenate([start.fractions[..., None], start.directions], axis=-1)
    start_rows = np.column_stack(
        [
            start.s0,
            start.diffusivity * _UNIT_SCALE,
            start.spread,
            sticks.reshape(n_voxels, 4 * n_sticks),
        ]
    )
    b = np.asarray(bvals) / _UNIT_SCALE
    shell_b, shell_of_volume = np.unique(b, return_inverse=True)
    out = np.empty((n_voxels, samples, start_rows.shape[1]), np.float32)
    load_kernel("sampler").sample(
        np.ascontiguousarray(signal, np.float32),
        np.ascontiguousarray(start_rows, np.float32),
        np.ascontiguousarray(voxel_ids, np.uint64),
        np.ascontiguousarray(bvecs * np.sqrt(b)[:, None], np.float32),
        shell_b.astype(np.float32),
        shell_of_volume.astype(np.int32),
        gamma,
        burn_in,
        thinning,
        seed,
        out,
    )
    sticks = out[..., 3:].reshape(n_voxels, samples, n_sticks, 4)
    return Sticks(
        out[..., 0], out[..., 1] / _UNIT_SCALE, out[..., 2], sticks[..., 0], sticks[..., 1:]
    )
