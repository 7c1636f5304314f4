"""Estimate how certain the labels of the parcels are, and their centres and peaks.

The parcels are drawn again many times, with each target's proportions perturbed by smooth noise of
the size seen between test-retest scans. That says nothing of errors that every scan shares.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..space.images import Image
from ..space.resampling import smooth
from .parcels import Parcels

_N_DRAWS = 200
_N_NOISE_MAPS = 64
_NOISE_LOG_SD = 0.7
_NOISE_SIGMA_VOXELS = 4.0
_PRIOR_COUNT = 0.5
"""Added to each target's count, so that a label that rests on a few streamlines is uncertain."""


@dataclass(frozen=True)
class Uncertainty:
    """How the parcels vary over the perturbed draws."""

    certainty: Image
    """The share of the draws in which each labelled voxel keeps its label."""
    centres: NDArray[np.float64]
    """(draws, parcels, 3) centres of gravity in world mm; NaN where a draw lacks the parcel."""
    peaks: NDArray[np.float64]
    """(draws, parcels, 3) the most strongly connected voxels, in world mm or NaN."""


def centres_and_peaks(
    labels: NDArray[np.integer],
    strength: NDArray[np.floating],
    points: NDArray[np.floating],
    n_parcels: int,
) -> NDArray[np.float64]:
    """Return each parcel's centre of gravity and its point of greatest `strength`.

    The inputs have a row for each voxel. The result is (2, parcels, 3), with the centres first, and
    is NaN for an empty parcel.
    """
    positions = np.full((2, n_parcels, 3), np.nan)
    for parcel in np.flatnonzero(np.bincount(labels)[1:]):
        voxels = np.flatnonzero(labels == parcel + 1)
        positions[0, parcel] = points[voxels].mean(axis=0)
        positions[1, parcel] = points[voxels[strength[voxels].argmax()]]
    return positions


def _noise_factors(labelled: Image, n_parcels: int) -> Iterator[NDArray[np.float32]]:
    """Yield, for each draw, (labelled voxels, parcels) factors of smooth log-normal noise.

    One set of noise maps is made. Each draw gives each parcel one of them, with a random sign.
    """
    rng = np.random.default_rng(0)
    canonical = labelled.canonical()  # so that the noise does not depend on the order of the axes
    sigma_mm = _NOISE_SIGMA_VOXELS * labelled.grid.voxel_size.min()
    noise_maps = np.empty((int(labelled.data.sum()), max(_N_NOISE_MAPS, n_parcels)), np.float32)
    for noise_map in noise_maps.T:
        noise = smooth(canonical.with_data(rng.standard_normal(canonical.data.shape)), sigma_mm)
        noise_map[:] = noise.oriented_like(labelled.affine).data[labelled.data]
    noise_maps *= _NOISE_LOG_SD / noise_maps.std()
    for _ in range(_N_DRAWS):
        signs = rng.choice(np.array([-1, 1], np.float32), n_parcels)
        chosen = rng.permutation(noise_maps.shape[1])[:n_parcels]
        yield np.exp(noise_maps[:, chosen] * signs)


def estimate_uncertainty(parcels: Parcels, streamlines: int | tuple[int, int]) -> Uncertainty:
    """Estimate the certainty of each voxel's label, and the spread of the centres and peaks.

    Parameters
    ----------
    parcels : Parcels
        The parcels of both hemispheres.
    streamlines : int, or a pair of int
        How many streamlines were started from each seed voxel. A pair is for left and right.

    Returns
    -------
    Uncertainty
    """
    labelled = parcels.labels.with_data(parcels.labels.data > 0)
    labels = parcels.labels.data[labelled.data]
    proportions = parcels.proportions.data[labelled.data]
    reach = parcels.reach.data[labelled.data]
    n_parcels = proportions.shape[1]
    if not len(labels):
        no_positions = np.full((1, n_parcels, 3), np.nan)
        return Uncertainty(labelled.filled(reach), no_positions, no_positions)

    voxel_is_right = labels > n_parcels // 2
    parcel_is_right = np.arange(n_parcels) >= n_parcels // 2
    same_hemisphere = voxel_is_right[:, None] == parcel_is_right
    n_started = np.broadcast_to(streamlines, 2)[voxel_is_right.astype(int)]
    n_reached = reach * n_started.astype(np.float32)
    counts = (proportions * n_reached[:, None] + _PRIOR_COUNT) * same_hemisphere

    points = labelled.true_points()
    times_unchanged = np.zeros(len(labels))
    positions = []
    for factors in _noise_factors(labelled, n_parcels):
        perturbed = counts * factors
        winners = perturbed.argmax(axis=1) + 1
        times_unchanged += winners == labels
        strength = perturbed.max(axis=1) / perturbed.sum(axis=1) * reach
        positions.append(centres_and_peaks(winners, strength, points, n_parcels))
    centres, peaks = np.moveaxis(np.array(positions), 1, 0)
    return Uncertainty(labelled.filled(times_unchanged / _N_DRAWS), centres, peaks)
