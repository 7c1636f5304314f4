"""Find outlier slices (signal dropout from movement) and replace them (Andersson et al. 2016).

This is the counterpart of --repol in FSL's eddy. Each slice is compared, in the position in which
it was acquired, with what the other volumes of its shell predict for it. One or two b=0 volumes are
too few for that, so their slices are compared with the neighbouring slices instead.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..errors import warn
from ..io.scans import Scan
from ..parallel import map_chunks
from ..space.images import Affine, Image, apply_affine
from ..space.resampling import values_at
from ..wording import counted
from .motion import Motion, prediction_weights

_MIN_SHELL_VOLUMES = 3
"""A shell needs this many volumes for them to be predicted from each other."""
_MAX_PREDICTORS = 20
"""A volume is predicted from at most this many others, those with the nearest directions."""
_SAMPLES_PER_SLICE = 300
_MIN_TESTED_AREA = 0.06
"""A slice is tested by itself only if its brain area exceeds this fraction of the largest."""
_MIN_WIDE_AREA = 0.3
"""The tests that need no motion estimate use only slices above this fraction of the largest."""
_GROSS_DROPOUT = 0.7
"""A slice is a gross outlier if it has less than this fraction of its usual signal."""
_MIN_DROP = 0.07
"""An outlier slice is darker than its prediction by more than this fraction."""
_MIN_DROP_Z = 5.0
"""An outlier slice is darker than its prediction by more robust standard deviations than this."""
_MAD_TO_SD = 1.48
_MIN_VOLUME_BRIGHTNESS = 0.9
"""Drift or its direction can dim a whole volume to this fraction without any dropout."""
_N_PASSES = 2
_B0_DIP = 0.75
"""A b=0 slice is suspect if it has less than this fraction of the signal on both sides of it."""
_MAX_B0_DIP_SLICES = 6
"""At most this many consecutive dark b=0 slices can be recognised as a dip."""
_MIN_B0_PAIR_RATIO = 0.8
"""One of two b=0 volumes may be this much dimmer, since the first is not yet in a steady state."""
_MAX_OUTLIERS_IN_VOLUME = 0.5
"""A volume is left out if more than this fraction of its slices are outliers."""


@dataclass(frozen=True)
class SliceOrder:
    """The slice axis of a scan, and which slices were acquired simultaneously (multiband)."""

    axis: int
    """The voxel axis along which the slices are stacked."""
    shots: Sequence[int]
    """For each slice, a number that it shares with the slices acquired at the same time."""


def _find_dips(profiles: NDArray[np.floating]) -> NDArray[np.bool_]:
    """Return which (volumes, slices) are far darker than their neighbours or the other volume."""
    from_neighbours = ndimage.grey_closing(profiles, (1, _MAX_B0_DIP_SLICES + 1), mode="nearest")
    from_other_volume = _MIN_B0_PAIR_RATIO * profiles.max(axis=0)
    return np.asarray(profiles < _B0_DIP * np.maximum(from_neighbours, from_other_volume))


def _is_far_below_prediction(
    observed: NDArray[np.floating], predicted: NDArray[np.floating], is_tested: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Return which (volumes, slices or shots) have far less signal than was predicted."""
    is_valid = is_tested & (predicted > 0)
    ratios = np.where(is_valid, observed / np.maximum(predicted, 1e-30), np.nan)
    ratios = np.ma.masked_invalid(ratios)
    volume_brightness = np.maximum(np.ma.median(ratios, axis=1), _MIN_VOLUME_BRIGHTNESS)
    drops = 1 - ratios / volume_brightness[:, None]
    typical_drop = np.maximum(np.ma.median(abs(drops), axis=0), np.ma.median(abs(drops)))
    robust_sd = _MAD_TO_SD * typical_drop
    return np.asarray((drops > np.maximum(_MIN_DROP_Z * robust_sd, _MIN_DROP)).filled(False))


def _sample_plane(in_brain: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return the (n, 2) indices of an evenly spaced sample of one slice's brain voxels."""
    voxels = np.argwhere(in_brain)
    n_samples = min(len(voxels), _SAMPLES_PER_SLICE)
    sample = voxels[np.linspace(0, len(voxels) - 1, n_samples).astype(int)]
    return sample[np.lexsort(sample.T)]  # in the order of storage, which is the quickest to read


class OutlierReplacement:
    """Finds the outlier slices of a scan, and replaces them *in place*.

    All volumes must share one phase encoding. Call `replace_gross_outliers` before estimating the
    motion, and `replace_outliers` after it.
    """

    def __init__(self, scan: Scan, mask: Image, slices: SliceOrder, n_threads: int = 1) -> None:
        self._scan = scan
        self._n_threads = n_threads
        self._axis = slices.axis
        self._shells = scan.gradients.shell_numbers
        self._shots = np.unique(slices.shots, return_inverse=True)[1]
        self._data = np.moveaxis(scan.image.data, slices.axis, 0)
        """A (slices, rows, columns, volumes) view of the scan."""

        planes = np.moveaxis(mask.data, slices.axis, 0)
        self._areas = planes.sum(axis=(1, 2))
        self.in_brain = self._areas > 0
        """(slices,) whether each slice contains brain."""
        self._is_tested = self._areas > _MIN_TESTED_AREA * self._areas.max()
        self._is_wide = self._areas > _MIN_WIDE_AREA * self._areas.max()

        samples = [_sample_plane(plane) for plane in planes]
        self._slice_of_sample = np.repeat(np.arange(len(samples)), list(map(len, samples)))
        self._sample_voxels = np.column_stack([self._slice_of_sample, np.concatenate(samples)])
        self._first_samples = np.flatnonzero(np.diff(self._slice_of_sample, prepend=-1))
        """The index of the first sample of each slice that contains brain."""
        self._observed = np.array([self._slice_totals(row) for row in self._sampled_signal().T])
        """The (volumes, slices) total signal in the brain, before any replacement."""
        self._originals: dict[tuple[int, int], NDArray[np.float32]] = {}
        """The acquired data of each replaced (volume, slice), in case it is no outlier."""
        self.is_outlier = np.zeros(self._observed.shape, bool)
        """(volumes, slices) whether each slice is an outlier."""

    def replace_gross_outliers(self) -> None:
        """Replace the darkest slices by their shell's median, so that they do not mimic motion."""
        for volumes in self._predictable_shells():
            usual = np.percentile(self._observed[volumes], 60, axis=0)
            is_gross = (self._observed[volumes] < _GROSS_DROPOUT * usual) & self._is_wide
            for row, slice_index in np.argwhere(is_gross):
                median = np.median(self._data[slice_index][..., volumes], axis=-1)
                self._replace(volumes[row], slice_index, median)
        b0_volumes = self._b0_volumes_if_few()
        if len(b0_volumes) and self._shells.any():
            self._find_b0_outliers(b0_volumes)
            self._replace_b0_outliers(b0_volumes)

    def replace_outliers(self, motion: Motion) -> None:
        """Find the outlier slices, allowing for the motion, and replace them by their prediction.

        A second pass tests the slices again, against volumes that the first pass has corrected.
        """
        for volumes in self._predictable_shells():
            for _ in range(_N_PASSES):
                self.is_outlier[volumes] = self._find_outliers(volumes, motion)
                self._restore_non_outliers(volumes)
                for row, slice_index in np.argwhere(self.is_outlier[volumes]):
                    self._replace_by_prediction(volumes[row], slice_index, motion)
                if not self.is_outlier[volumes].any():
                    break
        b0_volumes = self._b0_volumes_if_few()
        if not self.unusable_volumes()[b0_volumes].any():
            b0_outliers = self.is_outlier[b0_volumes]
            is_intact_in_another = ~b0_outliers.all(axis=0)
            for row, slice_index in np.argwhere(b0_outliers & is_intact_in_another):
                self._replace_by_prediction(b0_volumes[row], slice_index, motion)

    def unusable_volumes(self) -> NDArray[np.bool_]:
        """Return which volumes have so many outlier slices that they must be left out."""
        most_outliers = _MAX_OUTLIERS_IN_VOLUME * self._is_tested.sum()
        return np.asarray(self.is_outlier.sum(axis=1) > most_outliers)

    def _sampled_signal(self) -> NDArray[np.floating]:
        """Return the (samples, volumes) signal at the sampled voxels."""
        voxels = tuple(self._sample_voxels.T.copy())
        return np.array([volume[voxels] for volume in np.moveaxis(self._data, 3, 0)]).T

    def _slice_totals(self, sampled: NDArray[np.floating]) -> NDArray[np.floating]:
        """Estimate each slice's total signal in the brain, from the values at its samples."""
        sums = np.zeros(len(self._areas))
        sums[self.in_brain] = np.add.reduceat(sampled, self._first_samples)
        return sums * self._areas / np.clip(self._areas, 1, _SAMPLES_PER_SLICE)

    def _world_points(self, voxels: NDArray[np.integer]) -> NDArray[np.float32]:
        """Return the world positions of (n, 3) voxel indices that have the slice index first."""
        in_scan_order = np.insert(voxels[:, 1:], self._axis, voxels[:, 0], axis=1)
        return apply_affine(self._scan.image.affine, in_scan_order).astype(np.float32)

    def _predictable_shells(self) -> Iterator[NDArray[np.intp]]:
        """Yield the volume indices of each shell that has enough volumes to predict each other."""
        for shell in np.flatnonzero(np.bincount(self._shells) >= _MIN_SHELL_VOLUMES):
            yield np.flatnonzero(self._shells == shell)

    def _replace(self, volume: int, slice_index: int, values: NDArray[np.floating]) -> None:
        """Overwrite one slice, and keep a copy of what was acquired."""
        original = self._data[slice_index, ..., volume].copy()
        self._originals.setdefault((volume, slice_index), original)
        self._data[slice_index, ..., volume] = np.maximum(values, 0)

    def _restore_non_outliers(self, volumes: NDArray[np.intp]) -> None:
        """Put back the acquired data of replaced slices that have proved not to be outliers."""
        for volume, slice_index in list(self._originals):
            if volume in volumes and not self.is_outlier[volume, slice_index]:
                self._data[slice_index, ..., volume] = self._originals.pop((volume, slice_index))

    def _predictors(self, volume: int) -> dict[int, float]:
        """Return the weight of each other volume of its shell in the prediction of a volume."""
        bvecs = self._scan.gradients.bvecs
        in_same_shell = self._shells == self._shells[volume]
        others = np.flatnonzero(in_same_shell & ~self.unusable_volumes())
        others = others[others != volume]
        # The nearest directions come first, and among equal ones the nearest in time.
        by_nearness = np.lexsort([np.abs(others - volume), -np.abs(bvecs[others] @ bvecs[volume])])
        others = others[by_nearness[:_MAX_PREDICTORS]]
        weights = prediction_weights(bvecs[[volume, *others]])[0, 1:]
        return dict(zip(others, weights, strict=True))

    def _aligned_values(
        self, other: int, to_other: Affine, points: NDArray[np.float32]
    ) -> NDArray[np.float32]:
        """Return the signal of volume `other` at (n, 3) world points, once `to_other` maps them."""
        image = self._scan.image
        aligned = Image(image.data[..., other], np.linalg.solve(to_other, image.affine))
        return values_at(aligned, points, extend=True)

    def _predicted_totals(self, volumes: NDArray[np.intp], motion: Motion) -> NDArray[np.floating]:
        """Return the (volumes, slices) total signal that the rest of their shell predicts."""
        points = self._world_points(self._sample_voxels)
        predictors = [self._predictors(volume) for volume in volumes]
        to_corrected = [np.linalg.inv(motion.transform(volume)) for volume in volumes]

        # One volume makes all its contributions together, while it is in the processor's cache.
        def contributions_of(other: int) -> NDArray[np.floating]:
            totals = np.zeros((len(volumes), len(self._areas)))
            to_other = motion.transform(other)
            for row, weights in enumerate(predictors):
                if other in weights:
                    values = self._aligned_values(other, to_other @ to_corrected[row], points)
                    totals[row] = weights[other] * self._slice_totals(values)
            return totals

        return np.asarray(sum(map_chunks(contributions_of, volumes, self._n_threads)))

    def _find_outliers(self, volumes: NDArray[np.intp], motion: Motion) -> NDArray[np.bool_]:
        """Return which (volumes, slices) of one shell are outliers.

        Slices that were acquired simultaneously are all outliers if one of them, or their sum, is.
        """
        observed = self._observed[volumes]
        predicted = self._predicted_totals(volumes, motion)
        slice_to_shot = np.eye(self._shots.max() + 1)[self._shots]
        is_dark_slice = _is_far_below_prediction(observed, predicted, self._is_tested)
        has_dark_slice = is_dark_slice @ slice_to_shot > 0
        is_dark_shot = _is_far_below_prediction(
            observed @ slice_to_shot, predicted @ slice_to_shot, self._is_tested @ slice_to_shot > 0
        )
        return (has_dark_slice | is_dark_shot)[:, self._shots] & self.in_brain

    def _replace_by_prediction(self, volume: int, slice_index: int, motion: Motion) -> None:
        """Overwrite a whole slice with what the other volumes of its shell predict."""
        plane_shape = self._data.shape[1:3]
        in_plane = np.argwhere(np.ones(plane_shape))
        points = self._world_points(np.insert(in_plane, 0, slice_index, axis=1))
        to_corrected = np.linalg.inv(motion.transform(volume))
        prediction = np.zeros(len(points))
        for other, weight in self._predictors(volume).items():
            to_other = motion.transform(other) @ to_corrected
            prediction += weight * self._aligned_values(other, to_other, points)
        self._replace(volume, slice_index, prediction.reshape(plane_shape))

    def _b0_volumes_if_few(self) -> NDArray[np.intp]:
        """Return the b=0 volumes if they are too few to predict each other, and otherwise none."""
        volumes = np.flatnonzero(self._shells == 0)
        return volumes if len(volumes) < _MIN_SHELL_VOLUMES else volumes[:0]

    def _find_b0_outliers(self, volumes: NDArray[np.intp]) -> None:
        """Mark the outlier slices of one or two b=0 volumes, by comparing neighbouring slices."""
        samples = self._sampled_signal()
        wide_slices = np.flatnonzero(self._is_wide)

        def dips_in(values: NDArray[np.floating]) -> NDArray[np.bool_]:
            medians = [np.median(values[self._slice_of_sample == n], axis=0) for n in wide_slices]
            return _find_dips(np.transpose(medians))

        b0 = samples[:, volumes]
        weighted = np.maximum(samples[:, self._shells > 0].mean(axis=1, keepdims=True), 1e-30)
        # Anatomy or the coil can darken a slice, but not relative to its diffusion-weighted signal.
        self.is_outlier[np.ix_(volumes, wide_slices)] = dips_in(b0) & dips_in(b0 / weighted)

    def _replace_b0_outliers(self, volumes: NDArray[np.intp]) -> None:
        """Replace each b=0 outlier from the other b=0 volume, or else from neighbouring slices."""
        for row, slice_index in np.argwhere(self.is_outlier[volumes]):
            intact = [volume for volume in volumes if not self.is_outlier[volume, slice_index]]
            if intact:
                values = self._data[slice_index, ..., intact[0]]
            else:
                values = self._interpolate_b0(volumes[row], slice_index)
            self._replace(volumes[row], slice_index, values)
        n_interpolated = int(self.is_outlier[volumes].all(axis=0).sum())
        if n_interpolated:
            warn(
                f"Every b=0 volume has signal dropout in {counted(n_interpolated, 'slice')}, so "
                "the b=0 signal there was estimated from the neighbouring slices. Anisotropy and "
                "diffusivity there are approximate."
            )

    def _mean_weighted_slice(self, slice_index: int) -> NDArray[np.floating]:
        """Return the mean of one slice over the diffusion-weighted volumes."""
        return self._data[slice_index][..., self._shells > 0].mean(axis=-1)

    def _interpolate_b0(self, volume: int, slice_index: int) -> NDArray[np.floating]:
        """Estimate a b=0 slice from its own weighted signal and its neighbours' diffusivity."""
        intact = np.flatnonzero(~self.is_outlier[volume])
        nearest_below = intact[intact < slice_index][-1:]
        nearest_above = intact[intact > slice_index][:1]
        neighbours = [*nearest_below, *nearest_above]
        weighted = self._mean_weighted_slice(slice_index)
        floor = 0.1 * np.percentile(weighted, 90) + 1e-30
        log_ratios = []
        for neighbour in neighbours:
            neighbour_b0 = np.maximum(self._data[neighbour, ..., volume], 0)
            neighbour_weighted = abs(self._mean_weighted_slice(neighbour))
            log_ratios.append(np.log((neighbour_b0 + floor) / (neighbour_weighted + floor)))
        nearness = 1 / np.abs(np.subtract(neighbours, slice_index))
        ratio = np.exp(np.average(log_ratios, axis=0, weights=nearness))
        return np.asarray((weighted + floor) * ratio - floor)
