"""The ball-and-sticks posterior (Behrens 2003 and 2007, Jbabdi 2012)."""

import numpy as np
from numpy.typing import NDArray

from ..diffusion.tensor import fit_tensors
from ..io.gradients import Gradients
from ..kernels.sampler import Sticks, sample_sticks
from ..settings import FitSettings
from .draws import Draws


def _start_from_tensor(signal: NDArray[np.floating], gradients: Gradients, n_sticks: int) -> Sticks:
    tensors = fit_tensors(signal, gradients)
    first, second, third = np.maximum(tensors.eigenvalues, 1e-5).T
    fraction = np.clip(1 - third / first, 0.2 * n_sticks, 0.8)[:, None]
    directions = tensors.eigenvectors[:, :n_sticks].copy()
    if n_sticks > 1:
        # Two equal sticks at this angle either side of the main axis give such a tensor.
        half_angle = np.arctan(np.sqrt((second - third) / (first - third + 1e-9)))[:, None]
        along, across = np.cos(half_angle) * directions[:, 0], np.sin(half_angle) * directions[:, 1]
        directions[:, 0], directions[:, 1] = along + across, along - across
    shares = {1: [1.0], 2: [0.5, 0.5], 3: [0.4, 0.4, 0.2]}[n_sticks]
    return Sticks(
        s0=np.clip(tensors.s0, 0.1, 2),
        diffusivity=np.clip(first, 1e-4, 4e-3),
        spread=np.full(len(signal), 0.4),
        fractions=fraction * shares,
        directions=directions,
    )


def draw_sticks(
    signal: NDArray[np.float32],
    voxel_ids: NDArray[np.int64],
    gradients: Gradients,
    settings: FitSettings,
    seed: int,
) -> Draws:
    """Sample each row of `signal` (voxels, volumes), with fibres ordered by mean fraction."""
    scale = np.abs(signal).max(axis=1)
    signal = signal / scale[:, None]
    gamma = settings.diffusivity == "gamma"
    samples = sample_sticks(
        signal,
        gradients.bvals,
        gradients.bvecs,
        _start_from_tensor(signal, gradients, settings.fibres or 1),
        voxel_ids,
        gamma=gamma,
        burn_in=settings.burn_in,
        samples=settings.samples,
        thinning=settings.thinning,
        seed=seed,
    )
    with np.errstate(over="ignore"):
        maps = {
            "s0": samples.s0.mean(axis=1) * scale,
            "diffusivity": samples.diffusivity.mean(axis=1),
        }
    if gamma:
        maps["diffusivity_sd"] = (samples.diffusivity * samples.spread).mean(axis=1)
    fractions, directions = samples.fractions, samples.directions
    if fractions.shape[2] > 1:
        order = np.argsort(-fractions.mean(axis=1), axis=1, kind="stable")[:, None]
        fractions = np.take_along_axis(fractions, order, axis=2)
        directions = np.take_along_axis(directions, order[..., None], axis=2)
    return Draws(directions, fractions, maps)
