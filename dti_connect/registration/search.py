"""Search for a brain's position in an image, to initialise a registration as FLIRT's search does.

Every translation is tried at several tilts and sizes of head, so the origin in a header is ignored.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.spatial.transform import Rotation

from ..space.images import Affine, Grid, Image, apply_affine
from ..space.resampling import resample, smooth
from .levels import ImagePair

_DOWNSAMPLING = 3.5
"""The search uses voxels this many times larger than those of the fixed image."""
_PITCHES_DEGREES = (0, -15, 15, -30, 30)
_ROLLS_AND_YAWS_DEGREES = ((0, 0), (15, 0), (-15, 0), (0, 15), (0, -15))
_MIN_FRACTION_IN_VIEW = 0.5
"""A translation counts only if more than this much of the region is in the moving image's view."""


class _TranslationSearch:
    """Correlates a pair at every translation at once, by masked FFTs (Padfield 2012).

    Only the fixed image's region, and the moving image's field of view, are compared.
    """

    def __init__(self, pair: ImagePair) -> None:
        voxel_mm = _DOWNSAMPLING * float(pair.fixed.grid.voxel_size[0])
        self._lattice = Grid((1, 1, 1), np.diag([voxel_mm, voxel_mm, voxel_mm, 1]))
        self._moving_grid = self._lattice.covering(pair.moving.grid.corners(), margin=2)
        self._fixed = smooth(pair.fixed, voxel_mm / 2)
        self._region = smooth(pair.region, voxel_mm / 4)
        self._region_points = pair.region.true_points()[::50]

        region_extent = np.ptp(self._region_points, axis=0) / voxel_mm
        padded = np.maximum(self._moving_grid.shape + 0.5 * region_extent, 1.4 * region_extent)
        self._fft_shape = [fft.next_fast_len(int(length), real=True) for length in padded]

        moving = resample(smooth(pair.moving, voxel_mm / 2), self._moving_grid).data
        self._view_spectrum = None
        if pair.moving_view:
            view = Image(np.ones(pair.moving_view.shape, np.float32), pair.moving_view.affine)
            is_in_view = resample(view, self._moving_grid).data > 0.99
            moving = moving * is_in_view
            self._view_spectrum = self._spectrum(is_in_view)
        self._moving_spectrum = self._spectrum(moving)
        self._moving_squared_spectrum = self._spectrum(moving**2)

    def best_translation(self, scale: float, angles: Sequence[float]) -> tuple[float, Affine]:
        """Return the best score, and its affine, at this scale and these angles in degrees."""
        affine = np.eye(4)
        affine[:3, :3] = scale * Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
        grid = self._lattice.covering(apply_affine(affine, self._region_points), margin=1)
        weights = resample(self._region.moved(affine), grid).data
        fixed = resample(self._fixed.moved(affine), grid).data
        scores = self._scores(fixed, weights)

        peak = np.array(np.unravel_index(scores.argmax(), self._fft_shape))
        # The FFT wraps around, so a peak beyond this point is a negative translation.
        wrap_point = (np.array(self._moving_grid.shape) - grid.shape + self._fft_shape) / 2
        peak = np.where(peak > wrap_point, peak - self._fft_shape, peak)
        affine[:3, 3] = apply_affine(self._moving_grid.affine, peak) - grid.affine[:3, 3]
        return float(scores.max()), affine

    def _spectrum(self, values: np.ndarray) -> NDArray[np.complex64]:
        return fft.rfftn(values.astype(np.float32), self._fft_shape)

    def _cross_correlate(
        self, moving: NDArray[np.complex64], fixed: NDArray[np.complex64]
    ) -> np.ndarray:
        """Return the sum of two images' product at every translation, given their spectra."""
        return fft.irfftn(moving * fixed.conj(), self._fft_shape)

    def _scores(self, fixed: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the weighted correlation with the moving image at every translation."""
        weighted = weights * fixed
        weighted_squares = weights * fixed**2
        weights_spectrum = self._spectrum(weights)
        fixed_spectrum = self._spectrum(weighted)
        total_weight = weights.sum()
        view = self._view_spectrum
        if view is None:
            count = total_weight
            fixed_sum = weighted.sum()
            fixed_squares = weighted_squares.sum()
        else:
            count = self._cross_correlate(view, weights_spectrum)
            fixed_sum = self._cross_correlate(view, fixed_spectrum)
            fixed_squares = self._cross_correlate(view, self._spectrum(weighted_squares))
        has_enough_in_view = count > _MIN_FRACTION_IN_VIEW * total_weight
        count = np.maximum(count, 1)

        moving_sum = self._cross_correlate(self._moving_spectrum, weights_spectrum)
        moving_squares = self._cross_correlate(self._moving_squared_spectrum, weights_spectrum)
        products = self._cross_correlate(self._moving_spectrum, fixed_spectrum)
        covariance = products - moving_sum * fixed_sum / count
        fixed_variance = fixed_squares - fixed_sum**2 / count
        moving_variance = moving_squares - moving_sum**2 / count
        # Without a floor, the faint noise of empty air could correlate best.
        moving_variance = np.maximum(moving_variance, 0.05 * moving_variance.max())
        spread = np.sqrt(np.maximum(moving_variance * fixed_variance, 1e-9))
        # Of two equally good matches, the one that covers more of the brain is the likelier.
        return has_enough_in_view * covariance / spread * np.sqrt(count / total_weight)


def find_initial_affines(pair: ImagePair, scales: Sequence[float] = (1.0,)) -> list[Affine]:
    """Return the best rough map from fixed points to moving ones for each scale, best first.

    Every translation is tried, at a range of head tilts. Only the pair's region is compared, so the
    moving image may be a whole head with a neck, or an extracted brain.
    """
    search = _TranslationSearch(pair)
    middle_scale = scales[len(scales) // 2]

    def score_at(angles: Sequence[float]) -> float:
        return search.best_translation(middle_scale, angles)[0]

    best_pitch = max(_PITCHES_DEGREES, key=lambda pitch: score_at((pitch, 0, 0)))
    tilts = [(best_pitch, roll, yaw) for roll, yaw in _ROLLS_AND_YAWS_DEGREES]
    best_tilt = max(tilts, key=score_at)
    scored_affines = [search.best_translation(scale, best_tilt) for scale in scales]
    scored_affines.sort(key=lambda scored: -scored[0])
    return [affine for _, affine in scored_affines]
