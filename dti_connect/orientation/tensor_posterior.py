"""Sample the posterior of the full diffusion tensor by MCMC (Behrens 2004, section 4.1.1)."""

import numpy as np
from numpy.typing import NDArray

from ..diffusion.tensor import Tensors, design_matrix, fit_tensors
from ..io.gradients import Gradients
from ..kernels.tensors import sample_tensors
from ..settings import FitSettings
from .voxel_samples import VoxelSamples


def sample_tensor_posterior(
    signal: NDArray[np.float32],
    voxel_ids: NDArray[np.int64],
    gradients: Gradients,
    settings: FitSettings,
    seed: int,
) -> VoxelSamples:
    """Draw MCMC samples of the principal direction of each voxel's tensor.

    Parameters
    ----------
    signal : (voxels, volumes) array
        In any unit of intensity.
    voxel_ids : (voxels,) array
        Each voxel's id, which with `seed` selects its stream of random numbers.
    gradients : Gradients
        The b-value and direction of each volume.
    settings : FitSettings
        The lengths of the chain.
    seed : int
        The random seed.

    Returns
    -------
    VoxelSamples
        One fibre in each voxel. The maps are the posterior means ``s0``, ``fa`` and ``md``
        (mm^2/s), and the least-squares tensor ``tensor1``.
    """
    scale = np.abs(signal).max(axis=1)
    signal = signal / scale[:, None]
    least_squares = fit_tensors(signal, gradients)
    start = (
        least_squares.s0.clip(0.1, 2),
        least_squares.eigenvalues.clip(2e-5, 4e-3),
        least_squares.eigenvectors,
    )
    s0, eigenvalues, eigenvectors = sample_tensors(
        signal,
        design_matrix(gradients)[:, :6],
        start,
        voxel_ids,
        burn_in=settings.burn_in,
        samples=settings.samples,
        thinning=settings.thinning,
        seed=seed,
    )
    largest = eigenvalues.argmax(axis=2)
    directions = np.take_along_axis(eigenvectors, largest[..., None, None], axis=2)
    sampled = Tensors(s0.ravel(), eigenvalues.reshape(-1, 3), eigenvectors.reshape(-1, 3, 3))
    with np.errstate(over="ignore"):
        maps = {
            "s0": s0.mean(axis=1) * scale,
            "fa": sampled.fractional_anisotropy.reshape(s0.shape).mean(axis=1),
            "md": eigenvalues.mean(axis=(1, 2)),
            "tensor1": least_squares.elements,
        }
    return VoxelSamples(directions, np.ones(directions.shape[:3]), maps)
