"""Denoise a diffusion scan by smoothing that preserves edges.

Each voxel is averaged with those neighbours whose signal equals its own to within the noise.
A noisy scan is therefore smoothed a lot, and a clean scan or an edge only a little.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations_with_replacement, product

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..io.gradients import Gradients
from ..io.scans import Scan, ScanFiles, read_measured_volumes
from ..parallel import map_chunks, slices
from ..settings import PreparationSettings
from ..space.images import Image
from ..space.intensities import finite
from ..space.masked import MaskedVoxels
from ..space.resampling import smooth

_VOXELS_PER_CHUNK = 2048
_KERNEL_RADIUS_SIGMAS = 2.3
_TOLERANCE = 3.0
"""A neighbour's weight falls by a factor of e for each step of this size in its squared difference.

The difference is measured in units of what noise alone would give.
"""
_MAX_EXPONENT = 50


def _harmonic_basis(gradients: Gradients) -> NDArray[np.float32]:
    """Return (volumes, k) orthonormal columns that span each shell's harmonics up to order 2."""
    shells = gradients.shell_numbers
    component_pairs = combinations_with_replacement(gradients.bvecs.T, 2)
    products = np.column_stack([first * second for first, second in component_pairs])
    design = np.hstack([products * (shells == n)[:, None] for n in range(1, shells.max() + 1)])
    vectors, singular_values, _ = np.linalg.svd(design, full_matrices=False)
    return vectors[:, singular_values > 1e-3 * singular_values[0]].astype(np.float32)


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


class _Denoiser:
    """Holds the signal of a scan's brain, and averages each voxel with its similar neighbours."""

    def __init__(
        self, volumes: Iterable[Image], gradients: Gradients, mask: Image, sigma_voxels: float
    ) -> None:
        self.voxels = MaskedVoxels(mask)
        n_voxels = len(self.voxels)
        self._by_volume = np.empty((len(gradients), n_voxels), np.float32)
        for row, volume in zip(self._by_volume, volumes, strict=True):
            row[:] = finite(self.voxels.values_in(volume.data))
        self._sigma_mm = sigma_voxels * float(np.cbrt(mask.grid.voxel_volume))
        self._basis = _harmonic_basis(gradients)
        self._is_weighted = ~gradients.unweighted
        self._by_voxel = np.empty((n_voxels, len(gradients)), np.float32)
        self._harmonics = np.empty((n_voxels, self._basis.shape[1]), np.float32)
        self._index_neighbours()

    def run(self, n_threads: int) -> NDArray[np.float32]:
        """Return the denoised (volumes, voxels) signal."""
        chunks = list(slices(len(self.voxels), _VOXELS_PER_CHUNK))
        residual_variance = np.empty(len(self.voxels), np.float32)
        variances = map_chunks(self._fit_harmonics, chunks, n_threads)
        for chunk, variance in zip(chunks, variances, strict=True):
            residual_variance[chunk] = variance
        expected_from_noise = 2 * self._basis.shape[1] * self._noise_variance(residual_variance)

        def average(chunk: slice) -> None:
            weights = self._weights(chunk, expected_from_noise[chunk])
            self._by_volume[:, chunk] = (weights @ self._by_voxel).T

        list(map_chunks(average, chunks, n_threads))
        return self._by_volume

    def _index_neighbours(self) -> None:
        """Make the tables by which a voxel's number leads to the numbers of its neighbours."""
        voxel_size = self.voxels.mask.grid.voxel_size
        radius, offsets, self._spatial_weights = _gaussian_kernel(self._sigma_mm, voxel_size)
        numbers_from_1 = self.voxels.filled(np.arange(1, len(self.voxels) + 1, dtype=np.int32))
        padded = np.pad(numbers_from_1.data, [(r, r) for r in radius])
        self._number_at = padded.ravel(order="F") - 1
        """Each voxel's number, or -1 outside the mask, padded so that every offset is valid."""
        self._positions = np.flatnonzero(self._number_at >= 0)
        self._offsets = offsets @ np.cumprod([1, *padded.shape[:2]])

    def _fit_harmonics(self, chunk: slice) -> NDArray[np.float32]:
        """Store a chunk's signal and harmonics by voxel, and return the variance left over."""
        signal = self._by_volume[:, chunk]
        harmonics = self._basis.T @ signal
        self._by_voxel[chunk] = signal.T
        self._harmonics[chunk] = harmonics.T
        residuals = (signal - self._basis @ harmonics)[self._is_weighted]
        degrees_of_freedom = max(len(residuals) - len(harmonics), 1)
        return np.einsum("vi,vi->i", residuals, residuals) / degrees_of_freedom

    def _noise_variance(self, residual_variance: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return each voxel's noise variance, as a local average of the residual variance."""
        local_sum = smooth(self.voxels.filled(residual_variance), 4 * self._sigma_mm).data
        local_weight = smooth(self.voxels.mask, 4 * self._sigma_mm).data
        variance_floor = (1e-6 * self._by_volume.mean()) ** 2
        local_mean = self.voxels.values_in(local_sum) / self.voxels.values_in(local_weight)
        return local_mean + variance_floor

    def _weights(self, chunk: slice, expected_from_noise: NDArray[np.float32]) -> csr_array:
        """Return the sparse (voxels of the chunk, all voxels) weights. Each row sums to 1."""
        neighbours = self._number_at.take(self._offsets[:, None] + self._positions[chunk])
        squared_differences = np.empty(neighbours.shape, np.float32)
        for numbers, squared in zip(neighbours, squared_differences, strict=True):
            difference = self._harmonics.take(numbers, axis=0)
            difference -= self._harmonics[chunk]
            np.einsum("vi,vi->v", difference, difference, out=squared)
        excess = np.maximum(squared_differences / expected_from_noise - 1, 0)
        # Without the limit, an edge would give denormal weights, which are slow to multiply.
        similarity = np.exp(-np.minimum(excess / _TOLERANCE, _MAX_EXPONENT))
        weights = self._spatial_weights[:, None] * similarity * (neighbours >= 0)
        weights /= weights.sum(axis=0)
        row_starts = np.arange(0, weights.size + 1, len(weights), dtype=np.int32)
        entries = (weights.T.ravel(), np.maximum(neighbours, 0).T.ravel(), row_starts)
        return csr_array(entries, shape=(len(expected_from_noise), len(self.voxels)))


def denoised_volumes(
    files: ScanFiles, mask: Image, settings: PreparationSettings, n_threads: int = 1
) -> Iterator[NDArray[np.float32]]:
    """Yield each volume of a scan, smoothed as by `denoise`, holding only the brain in memory.

    Parameters
    ----------
    files : ScanFiles
        The scan's image and gradient files.
    mask : Image
        The (x, y, z) boolean mask, on the scan's grid. Other voxels are neither used nor changed.
    settings : PreparationSettings
        Its `denoise_voxels` is the sigma of the Gaussian, in voxels.
    n_threads : int
        The number of threads. It does not change the result.
    """
    _, gradients = files.inspect_measured()
    denoiser = _Denoiser(read_measured_volumes(files), gradients, mask, settings.denoise_voxels)
    for volume, values in zip(read_measured_volumes(files), denoiser.run(n_threads), strict=True):
        yield denoiser.voxels.replaced_in(volume.data, values)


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
    denoiser = _Denoiser(scan.volumes(), scan.gradients, mask, settings.denoise_voxels)
    for volume, values in zip(scan.volumes(), denoiser.run(n_threads=1), strict=True):
        volume.data[...] = denoiser.voxels.replaced_in(volume.data, values)
    return scan
