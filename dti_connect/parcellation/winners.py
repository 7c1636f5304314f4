"""The formulas that label seed voxels: proportions, detours, balancing and winner-takes-all.

A score is a seed voxel's streamline count for one target, after any weighting. `parcels.py`
applies these formulas in turn, and docs/default-method.md explains them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_BALANCED_SHARE = 1.25
"""Balancing up-weights the targets whose mean proportion is under this times an equal share."""
_MAX_GAIN = 100
_FULL_GAIN_SHARE_OF_PEAK = 0.5
"""A target gets its full gain where its score is at least this share of its own highest score."""
_SHORT_ROUTE_PERCENTILE = 20
_IN_SEED_DECAY_MM = 5.0


def proportions(scores: NDArray[Any]) -> NDArray[np.float32]:
    """Return each target's share of (..., targets) scores, or zeros where every score is zero."""
    total = scores.sum(axis=-1, keepdims=True, dtype=float)
    return (scores / np.where(total > 0, total, 1)).astype(np.float32)


def winner_takes_all(scores: NDArray[Any]) -> NDArray[np.int16]:
    """Return the number of the target with the highest score, as FSL's find_the_biggest does.

    Parameters
    ----------
    scores : (..., targets) array
        Streamline counts or proportions.

    Returns
    -------
    (...) array
        Targets are numbered from 1, and a tie goes to the first. It is 0 where every score is zero.
    """
    return np.where(scores.any(axis=-1), scores.argmax(axis=-1) + 1, 0).astype(np.int16)


def discount_by_length_in_seed(
    scores: NDArray[np.floating], mm_in_seed: NDArray[np.floating]
) -> NDArray[np.floating]:
    """Down-weight (voxels, targets) scores by how far their streamlines ran inside the seed.

    Grey matter guides a streamline poorly. One that runs far in it has passed to the fibres of
    other voxels, and reflects their connections.
    """
    return scores * np.exp(-mm_in_seed / _IN_SEED_DECAY_MM)


def discount_by_path_length(
    scores: NDArray[np.floating], lengths: NDArray[np.floating]
) -> NDArray[np.floating]:
    """Down-weight (voxels, targets) scores by the inverse square of their mean streamline length.

    This replaces `discount_by_length_in_seed` where only whole lengths are known. Lengths are
    relative to the short routes to the same target, so a distant target is not penalised.
    """
    weighted = scores.astype(float)
    for target_scores, target_lengths in zip(weighted.T, lengths.T, strict=True):
        if target_scores.any():
            short_route = np.percentile(
                target_lengths,
                _SHORT_ROUTE_PERCENTILE,
                weights=target_scores,
                method="inverted_cdf",
            )
            target_scores *= np.minimum((short_route + 1e-6) / (target_lengths + 1e-6), 1) ** 2
    return weighted


def balancing_gains(scores: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return the factor, from 1 to 100, by which balancing up-weights each target.

    It would raise the target's mean proportion in the (voxels, targets) scores to about 1.25 times
    an equal share.
    """
    wanted = _BALANCED_SHARE / scores.shape[1]
    mean_proportions = proportions(scores).mean(axis=0, dtype=float)
    return wanted / np.minimum(mean_proportions + wanted / _MAX_GAIN, wanted)


def balanced(scores: NDArray[np.floating]) -> NDArray[np.float32]:
    """Return the proportions of (voxels, targets) scores, with weakly reached targets up-weighted.

    Few streamlines reach a small or distant target, even from its own parcel. So that a target does
    not win on stray streamlines, its gain fades where its score is far below its own peak.
    """
    full_gain_scores = np.maximum(_FULL_GAIN_SHARE_OF_PEAK * scores.max(axis=0), 1e-30)
    share_of_gain = np.minimum(scores / full_gain_scores, 1)
    voxel_gains = 1 + (balancing_gains(scores) - 1) * share_of_gain
    return proportions(proportions(scores) * voxel_gains)
