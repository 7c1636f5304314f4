"""Edge-preserving smoothing of a diffusion scan.

Each voxel is averaged with those neighbours whose signal is like its own to within the noise.
A noisy scan is therefore smoothed much, and a clean one, or an edge, little.
"""

from itertools import combinations_with_replacement, product

import numpy as np
from numpy.typing import NDArray

from ..io.gradients import Gradients
from ..io.scans import Scan
from ..parallel import slices
from ..settings import PreparationSettings
from ..space.images import Image
from ..space.resampling import smooth

_CHUNK = 4096
_REACH_SIGMAS = 2.3
_TOLERANCE = 3.0
"""A neighbour's weight falls by e for each so many times the squared difference of pure noise."""


def _smooth_basis(gradients: Gradients) -> NDArray[np.float32]:
    """(volumes, k) orthonormal columns that span each shell's harmonics up to second order."""
    shells, g = gradients.shell_numbers, gradients.bvecs
    products = np.column_stack([a * b for a, b in combinations_with_replacement(g.T, 2)])
    design = np.hstack([products * (shells == n)[:, None] for n in range(1, shells.max() + 1)])
    vectors, strengths, _ = np.linalg.svd(design, full_matrices=False)
    return vectors[:, strengths > 1e-3 * strengths[0]].astype(np.float32)


def _features_and_noise(
    signal: NDArray[np.float32], gradients: Gradients, mask: Image, sigma_mm: float
) -> tuple[NDArray[np.float32], NDArray[np.floating]]:
    """Each voxel's harmonics, and the local variance of what they leave unexplained."""
    basis, weighted = _smooth_basis(gradients), ~gradients.unweighted
    features, residual = signal @ basis, np.empty(len(signal), np.float32)
    for rows in slices(len(signal), _CHUNK):
        residual[rows] = ((signal[rows] - features[rows] @ basis.T)[:, weighted] ** 2).sum(axis=1)
    residual /= max(weighted.sum() - basis.shape[1], 1)
    total, weight = (smooth(i, 4 * sigma_mm).data[mask.data] for i in (mask.filled(residual), mask))
    return features, total / weight + (1e-6 * signal.mean()) ** 2


def denoise(scan: Scan, mask: Image, settings: PreparationSettings) -> Scan:
    """Smooth the voxels of `mask` *in place*."""
    size = mask.grid.voxel_size
    sigma_mm = settings.denoise_voxels * float(np.cbrt(mask.grid.voxel_volume))
    signal = scan.image.data[mask.data]
    for rows in slices(len(signal), _CHUNK):
        np.nan_to_num(signal[rows], copy=False, posinf=0, neginf=0)
    features, variance = _features_and_noise(signal, scan.gradients, mask, sigma_mm)

    radius = (_REACH_SIGMAS * sigma_mm // size).astype(int)
    offsets = np.array(list(product(*(range(-r, r + 1) for r in radius))))
    sigmas = np.linalg.norm(offsets * size, axis=1) / sigma_mm
    near = sigmas <= _REACH_SIGMAS
    nearness = np.exp(-0.5 * sigmas[near] ** 2).astype(np.float32)
    row_at = np.pad(mask.filled(np.arange(1, len(signal) + 1)).data, [(r, r) for r in radius]) - 1
    voxels = np.argwhere(mask.data)
    for rows in slices(len(signal), _CHUNK):
        total, weights = np.zeros_like(signal[rows]), np.zeros(len(signal[rows]), np.float32)
        from_noise = 2 * features.shape[1] * variance[rows]
        for offset, closeness in zip(offsets[near], nearness, strict=True):
            neighbour = row_at[tuple((voxels[rows] + radius + offset).T)]
            apart = features[neighbour] - features[rows]
            excess = np.maximum(np.einsum("vi,vi->v", apart, apart) / from_noise - 1, 0)
            weight = closeness * np.exp(-excess / _TOLERANCE) * (neighbour >= 0)
            total += weight[:, None] * signal[neighbour]
            weights += weight
        scan.image.data[tuple(voxels[rows].T)] = total / weights[:, None]
    return scan
