"""Denoise a diffusion scan by smoothing that preserves edges.

Each voxel is averaged with those neighbours whose signal equals its own to within the noise.
A noisy scan is therefore smoothed a lot, and a clean scan or an edge only a little.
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

_VOXELS_PER_CHUNK = 4096
_KERNEL_RADIUS_SIGMAS = 2.3
_TOLERANCE = 3.0
"""A neighbour's weight falls by a factor of e for each step of this size in its squared difference.

The difference is measured in units of what noise alone would give.
"""


def _harmonic_basis(gradients: Gradients) -> NDArray[np.float32]:
    """Return (volumes, k) orthonormal columns that span each shell's harmonics up to order 2."""
    shells = gradients.shell_numbers
    component_pairs = combinations_with_replacement(gradients.bvecs.T, 2)
    products = np.column_stack([first * second for first, second in component_pairs])
    design = np.hstack([products * (shells == n)[:, None] for n in range(1, shells.max() + 1)])
    vectors, singular_values, _ = np.linalg.svd(design, full_matrices=False)
    return vectors[:, singular_values > 1e-3 * singular_values[0]].astype(np.float32)


def _harmonics_and_noise(
    signal: NDArray[np.float32], gradients: Gradients, mask: Image, sigma_mm: float
) -> tuple[NDArray[np.float32], NDArray[np.floating]]:
    """Return each voxel's (voxels, k) harmonic coefficients, and its (voxels,) noise variance.

    The noise variance is a local average of what the harmonics leave unexplained.
    """
    basis = _harmonic_basis(gradients)
    weighted = ~gradients.unweighted
    harmonics = signal @ basis
    residual_variance = np.empty(len(signal), np.float32)
    for rows in slices(len(signal), _VOXELS_PER_CHUNK):
        residuals = signal[rows] - harmonics[rows] @ basis.T
        residual_variance[rows] = (residuals[:, weighted] ** 2).sum(axis=1)
    residual_variance /= max(weighted.sum() - basis.shape[1], 1)
    local_sum = smooth(mask.filled(residual_variance), 4 * sigma_mm).data[mask.data]
    local_weight = smooth(mask, 4 * sigma_mm).data[mask.data]
    variance_floor = (1e-6 * signal.mean()) ** 2
    return harmonics, local_sum / local_weight + variance_floor


def _gaussian_kernel(
    sigma_mm: float, voxel_size: NDArray[np.floating]
) -> tuple[NDArray[np.integer], NDArray[np.integer], NDArray[np.float32]]:
    """Return a Gaussian's (3,) radius in voxels, its (n, 3) voxel offsets and their weights."""
    radius = (_KERNEL_RADIUS_SIGMAS * sigma_mm // voxel_size).astype(int)
    offsets = np.array(list(product(*(range(-r, r + 1) for r in radius))))
    distance_in_sigmas = np.linalg.norm(offsets * voxel_size, axis=1) / sigma_mm
    is_near = distance_in_sigmas <= _KERNEL_RADIUS_SIGMAS
    weights = np.exp(-0.5 * distance_in_sigmas[is_near] ** 2).astype(np.float32)
    return radius, offsets[is_near], weights


def denoise(scan: Scan, mask: Image, settings: PreparationSettings) -> Scan:
    """Smooth a scan *in place*, wherever neighbouring voxels differ by no more than the noise.

    Parameters
    ----------
    scan : Scan
        The (x, y, z, volumes) image and its gradients. The image's array is overwritten.
    mask : Image
        The (x, y, z) boolean mask, on the scan's grid. Other voxels are neither used nor changed.
    settings : PreparationSettings
        Its `denoise_voxels` is the sigma of the Gaussian, in voxels.

    Returns
    -------
    Scan
        The same scan, smoothed.
    """
    sigma_mm = settings.denoise_voxels * float(np.cbrt(mask.grid.voxel_volume))
    signal = scan.image.data[mask.data]
    for rows in slices(len(signal), _VOXELS_PER_CHUNK):
        np.nan_to_num(signal[rows], copy=False, posinf=0, neginf=0)
    harmonics, noise_variance = _harmonics_and_noise(signal, scan.gradients, mask, sigma_mm)
    radius, offsets, spatial_weights = _gaussian_kernel(sigma_mm, mask.grid.voxel_size)

    # Each voxel's row in `signal`, or -1 outside the mask, padded so that every offset is valid.
    rows_from_1 = mask.filled(np.arange(1, len(signal) + 1)).data
    row_of_voxel = np.pad(rows_from_1, [(r, r) for r in radius]) - 1
    voxels = np.argwhere(mask.data)
    for rows in slices(len(signal), _VOXELS_PER_CHUNK):
        weighted_sum = np.zeros_like(signal[rows])
        total_weight = np.zeros(len(signal[rows]), np.float32)
        expected_from_noise = 2 * harmonics.shape[1] * noise_variance[rows]
        for offset, spatial_weight in zip(offsets, spatial_weights, strict=True):
            neighbour = row_of_voxel[tuple((voxels[rows] + radius + offset).T)]
            difference = harmonics[neighbour] - harmonics[rows]
            squared_difference = np.einsum("vi,vi->v", difference, difference)
            excess = np.maximum(squared_difference / expected_from_noise - 1, 0)
            weight = spatial_weight * np.exp(-excess / _TOLERANCE) * (neighbour >= 0)
            weighted_sum += weight[:, None] * signal[neighbour]
            total_weight += weight
        scan.image.data[tuple(voxels[rows].T)] = weighted_sum / total_weight[:, None]
    return scan
