"""Find where a brain lies in an image, well enough for registration to start from."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.spatial.transform import Rotation

from ..space.images import Affine, Grid, Image, apply_affine
from ..space.resampling import resample, smooth
from .levels import Pair

_VOXELS = 3.5
"""The size at which to search, in voxels of the fixed image."""
_PITCHES = (0, -15, 15, -30, 30)
_TILTS = ((0, 0), (15, 0), (-15, 0), (0, 15), (0, -15))
_LEAST_IN_VIEW = 0.5


class _Search:
    """Correlates over every shift at once, within the region and the view (Padfield 2012)."""

    def __init__(self, pair: Pair) -> None:
        size = _VOXELS * float(pair.fixed.grid.voxel_size[0])
        self.lattice = Grid((1, 1, 1), np.diag([size, size, size, 1]))
        self.grid = self.lattice.covering(pair.moving.grid.corners(), margin=2)
        self.pattern, self.window = smooth(pair.fixed, size / 2), smooth(pair.region, size / 4)
        self.outline = pair.region.true_points()[::50]
        scene = resample(smooth(pair.moving, size / 2), self.grid).data
        extent = np.ptp(self.outline, axis=0) / size
        sizes = np.maximum(self.grid.shape + 0.5 * extent, 1.4 * extent)
        self.shape = [fft.next_fast_len(int(n), real=True) for n in sizes]
        self.view = None
        if view := pair.moving_view:
            seen = resample(Image(np.ones(view.shape, np.float32), view.affine), self.grid).data
            scene, self.view = scene * (seen > 0.99), self._spectrum(seen > 0.99)
        self.values, self.squares = self._spectrum(scene), self._spectrum(scene**2)

    def _spectrum(self, values: np.ndarray) -> NDArray[np.complex64]:
        return fft.rfftn(values.astype(np.float32), self.shape)

    def _sums(self, scene: NDArray[np.complex64], pattern: NDArray[np.complex64]) -> np.ndarray:
        return fft.irfftn(scene * pattern.conj(), self.shape)

    def best_shift(self, scale: float, angles: Sequence[float]) -> tuple[float, Affine]:
        pose = np.eye(4)
        pose[:3, :3] = scale * Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
        grid = self.lattice.covering(apply_affine(pose, self.outline), margin=1)
        weights, turned = (resample(i.moved(pose), grid).data for i in (self.window, self.pattern))
        parts = [weights, weights * turned, weights * turned**2]
        window, pattern = self._spectrum(parts[0]), self._spectrum(parts[1])
        count, total, squares = (part.sum() for part in parts)
        if self.view is not None:
            spectra = window, pattern, self._spectrum(parts[2])
            count, total, squares = (self._sums(self.view, spectrum) for spectrum in spectra)
        enough, count = count > _LEAST_IN_VIEW * weights.sum(), np.maximum(count, 1)
        of_scene = self._sums(self.values, window)
        covariance = self._sums(self.values, pattern) - of_scene * total / count
        variance = self._sums(self.squares, window) - of_scene**2 / count
        # Without a floor, the faint noise of empty air could correlate best.
        variance = np.maximum(variance, 0.05 * variance.max())
        spread = np.sqrt(np.maximum(variance * (squares - total**2 / count), 1e-9))
        # What matches as well over more of the brain is likelier.
        correlation = enough * covariance / spread * np.sqrt(count / weights.sum())
        peak = np.array(np.unravel_index(correlation.argmax(), self.shape))
        middle = (np.array(self.grid.shape) - grid.shape + self.shape) / 2
        peak = np.where(peak > middle, peak - self.shape, peak)
        pose[:3, 3] = apply_affine(self.grid.affine, peak) - grid.affine[:3, 3]
        return float(correlation.max()), pose


def find_brain(pair: Pair, scales: Sequence[float] = (1.0,)) -> list[Affine]:
    """For each scale, best first: the map from fixed points to moving ones that correlates best.

    It tries every shift, at a range of head tilts. Only the region is compared, so the moving
    image may be a whole head with a neck, or a bare brain.
    """
    search, usual = _Search(pair), scales[len(scales) // 2]
    pitch = max(_PITCHES, key=lambda pitch: search.best_shift(usual, (pitch, 0, 0))[0])
    tilt = max(_TILTS, key=lambda tilt: search.best_shift(usual, (pitch, *tilt))[0])
    found = [search.best_shift(scale, (pitch, *tilt)) for scale in scales]
    return [pose for _, pose in sorted(found, key=lambda each: -each[0])]
