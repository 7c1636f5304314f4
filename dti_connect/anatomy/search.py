"""Find where a brain lies in an image, well enough for registration to start from."""

from itertools import product

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from ..space.images import Affine, Grid, Image, apply_affine
from ..space.morphology import dilate
from ..space.resampling import resample, smooth
from .tissues import working_voxel_mm

_PITCHES = (0, -15, 15, -30, 30)
_TILTS = ((0, 0), (15, 0), (-15, 0), (0, 15), (0, -15))


def find_brain(brain: Image, image: Image, scales: tuple[float, ...] = (1.0,)) -> Affine:
    """The map from points of `brain` to `image` that correlates them best.

    It tries every translation, at a range of head tilts and at `scales`. Only the brain and a
    thin dark rim are compared, so `image` may be a whole head with a neck, or a bare brain.
    """
    size = 2.5 * working_voxel_mm(brain)
    lattice = Grid((1, 1, 1), np.diag([size, size, size, 1]))
    scene = resample(smooth(image, size / 2), lattice.covering(image.grid.corners(), margin=6))
    scene = scene.with_data(np.minimum(scene.data / np.percentile(scene.data, 99), 1))
    outline = brain.with_data(brain.data > 0)
    coarse = lattice.covering(outline.true_points()[::7], margin=3)
    pattern = resample(smooth(brain, size / 2), coarse)
    window = dilate(pattern.with_data(resample(outline, coarse).data > 0.5), size)

    shape = [
        fft.next_fast_len(int(n + 1.3 * m))
        for n, m in zip(scene.data.shape, coarse.shape, strict=True)
    ]
    values, squares = fft.rfftn(scene.data, shape), fft.rfftn(scene.data**2, shape)

    def best_shift(scale: float, pitch: float, tilt: tuple[float, float]) -> tuple[float, Affine]:
        pose = np.eye(4)
        pose[:3, :3] = scale * Rotation.from_euler("xyz", [pitch, *tilt], degrees=True).as_matrix()
        grid = lattice.covering(apply_affine(pose, window.true_points()))
        weights = resample(window.moved(pose), grid).data
        turned = resample(pattern.moved(pose), grid).data
        centred = turned - np.average(turned, weights=weights)
        window_spectrum = fft.rfftn(weights, shape).conj()
        covariance = fft.irfftn(values * fft.rfftn(weights * centred, shape).conj(), shape)
        total = fft.irfftn(values * window_spectrum, shape)
        variance = fft.irfftn(squares * window_spectrum, shape) - total**2 / weights.sum()
        # Without a floor, the faint noise of empty air could correlate best.
        variance = np.maximum(variance, 0.05 * variance.max())
        correlation = covariance / np.sqrt(variance * (weights * centred**2).sum())
        peak = np.array(np.unravel_index(correlation.argmax(), shape))
        peak = np.where(peak >= scene.data.shape, peak - shape, peak)
        pose[:3, 3] = scene.affine[:3, 3] + size * peak - grid.affine[:3, 3]
        return float(correlation.max()), pose

    scale, pitch = max(
        product(scales, _PITCHES), key=lambda c: best_shift(c[0], c[1], _TILTS[0])[0]
    )
    return max((best_shift(scale, pitch, tilt) for tilt in _TILTS), key=lambda found: found[0])[1]
