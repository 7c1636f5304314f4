"""The smooth field by which a coil shades an image (Sled et al. 1998; Tustison et al. 2010).

Shading blurs the histogram of the logarithms. Each round sharpens that histogram, and takes the
smooth part of what each voxel would have to change by.
"""

import numpy as np
from numpy.typing import NDArray

from ..kernels.voxels import gaussian, separable
from ..space.images import Grid, Image
from ..space.resampling import resample

_BINS, _BLUR_FWHM, _WIENER_NOISE = 200, 0.15, 0.01
_ROUNDS = 20


def _sharpened(logs: NDArray[np.floating]) -> NDArray[np.floating]:
    """The value that each voxel would be expected to have without a little of the shading."""
    low, width = logs.min(), max(float(np.ptp(logs)), 1e-6) / (_BINS - 1)
    place, size = (logs - low) / width + _BINS // 2, 2 * _BINS
    below, bins = place.astype(int), np.arange(size)
    rest = place - below
    counts = np.bincount(below, 1 - rest, size) + np.bincount(below + 1, rest, size)
    blur = np.exp(-4 * np.log(2) * (np.minimum(bins, size - bins) * width / _BLUR_FWHM) ** 2)
    blur = np.fft.rfft(blur / blur.sum()).real
    sharp = np.fft.irfft(np.fft.rfft(counts) * blur / (blur**2 + _WIENER_NOISE)).clip(1e-9, None)
    weighted, total = np.fft.irfft(np.fft.rfft([sharp * bins, sharp]) * blur)
    return low + width * (np.interp(place, bins, weighted / np.maximum(total, 1e-12)) - _BINS // 2)


def estimate_bias(image: Image, mask: Image, scale_mm: float = 60.0) -> Image:
    """The multiplicative field, with a median of 1 in `mask`, and no detail below `scale_mm`."""
    stride = np.maximum(np.rint(scale_mm / 10 / image.grid.voxel_size), 1).astype(int)
    sparse = tuple(slice(None, None, n) for n in stride)  # so smooth a field needs few voxels
    values = image.data[sparse]
    grid = Grid(values.shape, image.affine @ np.diag([*stride, 1]))
    usable = mask.data[sparse] & (values > 0)
    logs = np.log(np.maximum(values[usable] / np.median(values[usable]), 1e-3))
    field, residual = np.zeros((2, *values.shape), np.float32)
    for sigma_mm in np.array([1.2, 0.7, 0.4]) * scale_mm:
        weights = [gaussian(sigma_mm / size, 3) for size in grid.voxel_size]
        support = separable(usable[None], weights)[0] + 1e-4
        for _ in range(_ROUNDS):
            corrected = logs - field[usable]
            residual[usable] = corrected - _sharpened(corrected)
            field += separable(residual[None], weights)[0] / support
    coarse = Image(np.exp(field - np.median(field[usable])), grid.affine)
    return resample(coarse, image.grid, extend=True)
