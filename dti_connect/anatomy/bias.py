"""Estimate the bias field: the smooth shading that the receive coil adds to an image.

The method follows N3 and N4 (Sled et al. 1998; Tustison et al. 2010). A bias field blurs the
histogram of the log intensities. Each iteration sharpens that histogram, finds how much each voxel
would have to change to match it, and adds the smooth part of that change to the estimate.
"""

import numpy as np
from numpy.typing import NDArray

from ..kernels.voxels import gaussian_weights, separable_filter
from ..space.images import Grid, Image
from ..space.resampling import resample

_N_BINS = 200
_BLUR_FWHM = 0.15
"""The blur, in log intensity, that each iteration removes from the histogram."""
_WIENER_NOISE = 0.01
_ITERATIONS_PER_LEVEL = 20
_SIGMA_OF_LEVELS = (1.2, 0.7, 0.4)
"""The smoothing at each level, from coarse to fine, in units of `scale_mm`."""


def _sharpened(logs: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return the log intensity expected of each voxel once the histogram is deblurred a little."""
    lowest = logs.min()
    bin_width = max(float(np.ptp(logs)), 1e-6) / (_N_BINS - 1)

    # The histogram is padded on both sides, because the FFT's convolution wraps around.
    padding = _N_BINS // 2
    size = 2 * _N_BINS
    bins = np.arange(size)
    position = (logs - lowest) / bin_width + padding
    lower_bin = position.astype(int)
    fraction = position - lower_bin
    counts = np.bincount(lower_bin, 1 - fraction, size) + np.bincount(lower_bin + 1, fraction, size)

    kernel = np.exp(-4 * np.log(2) * (np.minimum(bins, size - bins) * bin_width / _BLUR_FWHM) ** 2)
    blur = np.fft.rfft(kernel / kernel.sum()).real
    sharp = np.fft.irfft(np.fft.rfft(counts) * blur / (blur**2 + _WIENER_NOISE)).clip(1e-9, None)

    weighted, total = np.fft.irfft(np.fft.rfft([sharp * bins, sharp]) * blur)
    expected_position = np.interp(position, bins, weighted / np.maximum(total, 1e-12))
    return lowest + bin_width * (expected_position - padding)


def estimate_bias(image: Image, mask: Image, scale_mm: float = 60.0) -> Image:
    """Estimate the multiplicative bias field of an image, in the manner of N4.

    Parameters
    ----------
    image : Image
        A 3D image.
    mask : Image
        The voxels to estimate it from, on the grid of `image`.
    scale_mm : float
        The size of the finest detail in the bias field.

    Returns
    -------
    Image
        The bias field on the grid of `image`, with a median of 1 in `mask`. Divide the image by it.
    """
    # A bias field is so smooth that a subsample of the voxels is enough.
    stride = np.maximum(np.rint(scale_mm / 10 / image.grid.voxel_size), 1).astype(int)
    subsample = tuple(slice(None, None, step) for step in stride)
    values = image.data[subsample]
    grid = Grid(values.shape, image.affine @ np.diag([*stride, 1]))
    usable = mask.data[subsample] & (values > 0)
    logs = np.log(np.maximum(values[usable] / np.median(values[usable]), 1e-3))

    log_bias = np.zeros(values.shape, np.float32)
    residual = np.zeros(values.shape, np.float32)
    for sigma_mm in np.array(_SIGMA_OF_LEVELS) * scale_mm:
        kernels = [gaussian_weights(sigma_mm / size, 3) for size in grid.voxel_size]
        smoothed_mask = separable_filter(usable[None], kernels)[0] + 1e-4
        for _ in range(_ITERATIONS_PER_LEVEL):
            corrected = logs - log_bias[usable]
            residual[usable] = corrected - _sharpened(corrected)
            log_bias += separable_filter(residual[None], kernels)[0] / smoothed_mask
    coarse = Image(np.exp(log_bias - np.median(log_bias[usable])), grid.affine)
    return resample(coarse, image.grid, extend=True)
