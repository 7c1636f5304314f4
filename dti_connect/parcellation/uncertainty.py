"""How sure the labels, centres and peaks are.

The parcels are drawn again many times, with each zone's proportions perturbed by smooth noise of
the size seen between repeated scans. That says nothing of errors which every repeat shares.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..space.images import Image
from ..space.resampling import smooth
from .parcels import Parcels

_N_DRAWS, _N_FIELDS = 200, 64
_LOG_SD = 0.7
_CORRELATION_VOXELS = 4.0
_PRIOR_ARRIVALS = 0.5
"""Added to each zone, so that a label which rests on a few streamlines is unsure."""


@dataclass(frozen=True)
class Uncertainty:
    certainty: Image
    """The share of the draws in which each labelled voxel keeps its label."""
    centres: NDArray[np.float64]
    """(draws, parcels, 3) world mm; NaN where a draw lacks the parcel."""
    peaks: NDArray[np.float64]


def centres_and_peaks(
    labels: NDArray[np.integer],
    strength: NDArray[np.floating],
    points: NDArray[np.floating],
    n_parcels: int,
) -> NDArray[np.float64]:
    """(2, parcels, 3): each parcel's mean point, and its point of greatest `strength`."""
    found = np.full((2, n_parcels, 3), np.nan)
    for label in np.flatnonzero(np.bincount(labels)[1:]):
        inside = np.flatnonzero(labels == label + 1)
        found[:, label] = points[inside].mean(axis=0), points[inside[strength[inside].argmax()]]
    return found


def _perturbations(labelled: Image, n_parcels: int) -> Iterator[NDArray[np.float32]]:
    """Yield (voxels, parcels) factors."""
    rng, canonical = np.random.default_rng(0), labelled.canonical()
    sigma_mm = _CORRELATION_VOXELS * labelled.grid.voxel_size.min()
    fields = np.empty((int(labelled.data.sum()), max(_N_FIELDS, n_parcels)), np.float32)
    for column in fields.T:
        noise = smooth(canonical.with_data(rng.standard_normal(canonical.data.shape)), sigma_mm)
        column[:] = noise.oriented_like(labelled.affine).data[labelled.data]
    fields *= _LOG_SD / fields.std()
    for _ in range(_N_DRAWS):
        signs = rng.choice(np.array([-1, 1], np.float32), n_parcels)
        yield np.exp(fields[:, rng.permutation(fields.shape[1])[:n_parcels]] * signs)


def estimate_uncertainty(parcels: Parcels, streamlines: int | tuple[int, int]) -> Uncertainty:
    """`streamlines` were drawn from each seed, or from each of the left and of the right."""
    labelled = parcels.labels.with_data(parcels.labels.data > 0)
    labels, shares = parcels.labels.data[labelled.data], parcels.proportions.data[labelled.data]
    reach, n_parcels = parcels.reach.data[labelled.data], shares.shape[1]
    if not len(labels):
        nothing = np.full((1, n_parcels, 3), np.nan)
        return Uncertainty(labelled.filled(reach), nothing, nothing)
    own_side = (labels[:, None] > n_parcels // 2) == (np.arange(n_parcels) >= n_parcels // 2)
    drawn_from = np.broadcast_to(streamlines, 2)[(labels > n_parcels // 2).astype(int)]
    arrivals = reach * drawn_from.astype(np.float32)
    weights = (shares * arrivals[:, None] + _PRIOR_ARRIVALS) * own_side
    kept, places, points = np.zeros(len(labels)), [], labelled.true_points()
    for factors in _perturbations(labelled, n_parcels):
        drawn = weights * factors
        winners = drawn.argmax(axis=1) + 1
        kept += winners == labels
        strength = drawn.max(axis=1) / drawn.sum(axis=1) * reach
        places.append(centres_and_peaks(winners, strength, points, n_parcels))
    centres, peaks = np.moveaxis(np.array(places), 1, 0)
    return Uncertainty(labelled.filled(kept / _N_DRAWS), centres, peaks)
