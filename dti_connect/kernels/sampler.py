"""Run the two MCMC samplers of the ball-and-stick model.

They do the work of xfibres, the program that FSL's bedpostx runs. `_sampler.pyx` is exact, and
`_collapsed_sampler.pyx` is many times as fast at the price of a small approximation.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .dispatch import load_kernel
from .weight_tables import weight_tables

# The kernel takes diffusivities in um^2/ms and b-values in ms/um^2, so that both are near 1.
_UNIT_SCALE = 1000.0
_PADDING_VOLUMES = 4
"""The collapsed sampler predicts volumes in batches, and so reads this far beyond the last one."""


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


def _start_rows(
    signal: NDArray[np.floating],
    bvals: NDArray[np.floating],
    bvecs: NDArray[np.floating],
    start: Sticks,
    voxel_ids: NDArray[np.integer],
) -> NDArray[np.float32]:
    """Check that a sampler's arguments agree in shape, and return `start` as a row for each voxel.

    A row holds S0, the diffusivity and its spread, and then each stick's fraction, x, y and z.
    """
    n_voxels, n_sticks = start.fractions.shape
    if signal.shape != (n_voxels, len(bvals)) or bvecs.shape != (len(bvals), 3):
        raise ValueError("signal, gradients and start differ in shape")
    if voxel_ids.shape != (n_voxels,):
        raise ValueError("each voxel needs one id")
    sticks = np.concatenate([start.fractions[..., None], start.directions], axis=-1)
    columns = [
        start.s0,
        start.diffusivity * _UNIT_SCALE,
        start.spread,
        sticks.reshape(n_voxels, 4 * n_sticks),
    ]
    return np.ascontiguousarray(np.column_stack(columns), np.float32)


def _sticks_from_rows(rows: NDArray[np.float32]) -> Sticks:
    """Return the samples that a kernel wrote as (voxels, samples) rows like `_start_rows`'s."""
    sticks = rows[..., 3:].reshape(*rows.shape[:2], rows.shape[2] // 4, 4)
    return Sticks(
        rows[..., 0], rows[..., 1] / _UNIT_SCALE, rows[..., 2], sticks[..., 0], sticks[..., 1:]
    )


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
    start_rows = _start_rows(signal, bvals, bvecs, start, voxel_ids)
    b = np.asarray(bvals) / _UNIT_SCALE
    shell_b, shell_of_volume = np.unique(b, return_inverse=True)
    out = np.empty((len(signal), samples, start_rows.shape[1]), np.float32)
    load_kernel("sampler").sample(
        np.ascontiguousarray(signal, np.float32),
        start_rows,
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
    return _sticks_from_rows(out)


def sample_sticks_collapsed(
    signal: NDArray[np.floating],
    bvals: NDArray[np.floating],
    bvecs: NDArray[np.floating],
    start: Sticks,
    voxel_ids: NDArray[np.integer],
    *,
    gamma: bool,
    burn_in: int,
    samples: int,
    seed: int,
) -> Sticks:
    """Draw samples from each voxel's ball-and-stick posterior by collapsed MCMC.

    The arguments and the result are those of `sample_sticks`. Every iteration after the burn-in is
    kept. S0, the diffusivity and its spread are not sampled, but fitted to the sampled sticks.
    """
    start_rows = _start_rows(signal, bvals, bvecs, start, voxel_ids)
    b = np.asarray(bvals) / _UNIT_SCALE
    # In this order the ball's signal is computed once for each shell.
    by_b = np.argsort(b, kind="stable")
    q = (bvecs * np.sqrt(b)[:, None])[by_b]
    out = np.empty((len(signal), samples, start_rows.shape[1]), np.float32)
    load_kernel("collapsed_sampler").sample(
        np.ascontiguousarray(signal[:, by_b], np.float32),
        start_rows,
        np.ascontiguousarray(voxel_ids, np.uint64),
        np.ascontiguousarray(np.pad(q, [(0, _PADDING_VOLUMES), (0, 0)]), np.float32),
        b[by_b].astype(np.float32),
        gamma,
        weight_tables(),
        burn_in,
        seed,
        out,
    )
    return _sticks_from_rows(out)
