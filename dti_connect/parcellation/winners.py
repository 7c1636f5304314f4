"""Proportions and winner-takes-all."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_DUE = 1.4
"""Times an equal share."""
_FULL_GAIN = 0.5
"""The share of a zone's peak score from which its gain is whole."""


def proportions(scores: NDArray[Any]) -> NDArray[np.float32]:
    """Each target's share of (..., targets) scores; all zero where nothing arrived."""
    total = scores.sum(axis=-1, keepdims=True, dtype=float)
    return (scores / np.where(total > 0, total, 1)).astype(np.float32)


def winner_takes_all(scores: NDArray[Any]) -> NDArray[np.int16]:
    """The best of (..., targets), numbered from 1. Ties go to the first; 0 if nothing arrived."""
    return np.where(scores.any(axis=-1), scores.argmax(axis=-1) + 1, 0).astype(np.int16)


def balanced(scores: NDArray[np.floating]) -> NDArray[np.float32]:
    """The proportions of (voxels, targets) scores, with each target whose mean is small weighed up.

    Few streamlines reach a small or distant zone even from its own parcel. Its gain would bring
    its mean to its due. Lest a zone win on strays, the gain is at most a hundredfold, and fades
    where the zone's score is far below its own peak.
    """
    shares, due = proportions(scores), _DUE / scores.shape[1]
    gain = due / np.minimum(shares.mean(axis=0, dtype=float) + due / 100, due)
    nearness = np.minimum(scores / np.maximum(_FULL_GAIN * scores.max(axis=0), 1e-30), 1)
    return proportions(shares * (1 + (gain - 1) * nearness))
