"""The posterior of the full tensor (Behrens 2004, section 4.1.1)."""

import numpy as np
from numpy.typing import NDArray

from ..diffusion.tensor import Tensors, design_matrix, fit_tensors
from ..io.gradients import Gradients
from ..kernels.tensors import sample_tensors
from ..settings import FitSettings
from .draws import Draws


def draw_tensors(
    signal: NDArray[np.float32],
    voxel_ids: NDArray[np.int64],
    gradients: Gradients,
    settings: FitSettings,
    seed: int,
) -> Draws:
    """Sample the principal direction of each row of `signal` (voxels, volumes)."""
    scale = np.abs(signal).max(axis=1)
    signal = signal / scale[:, None]
    fitted = fit_tensors(signal, gradients)
    s0, values, axes = sample_tensors(
        signal,
        design_matrix(gradients)[:, :6],
        (fitted.s0.clip(0.1, 2), fitted.eigenvalues.clip(2e-5, 4e-3), fitted.eigenvectors),
        voxel_ids,
        burn_in=settings.burn_in,
        samples=settings.samples,
        thinning=settings.thinning,
        seed=seed,
    )
    directions = np.take_along_axis(axes, values.argmax(axis=2)[..., None, None], axis=2)
    drawn = Tensors(s0.ravel(), values.reshape(-1, 3), axes.reshape(-1, 3, 3))
    with np.errstate(over="ignore"):
        maps = {
            "s0": s0.mean(axis=1) * scale,
            "fa": drawn.fractional_anisotropy.reshape(s0.shape).mean(axis=1),
            "md": values.mean(axis=(1, 2)),
            "tensor1": fitted.elements,
        }
    return Draws(directions, np.ones(directions.shape[:3]), maps)
