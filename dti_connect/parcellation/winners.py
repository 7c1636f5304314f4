"""Proportions and winner-takes-all."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_DUE = 1.4
"""Times an equal share."""


def proportions(scores: NDArray[Any]) -> NDArray[np.float32]:
    """Each target's share of (..., targets) scores; all zero where nothing arrived."""
    total = scores.sum(axis=-1, keepdims=True, dtype=float)
    return (scores / np.where(total > 0, total, 1)).astype(np.float32)


def winner_takes_all(scores: NDArray[Any]) -> NDArray[np.int16]:
    """The best of (..., targets), numbered from 1. Ties go to the first; 0 if nothing arrived."""
    return np.where(scores.any(axis=-1), scores.argmax(axis=-1) + 1, 0).astype(np.int16)


def balanced(shares: NDArray[np.floating]) -> NDArray[np.float32]:
    """Weigh up, in (voxels, targets) proportions, each target whose mean is small.

    Few streamlines reach a small or distant zone even from its own parcel. A target is divided
    by its mean, unless that is already more than its due; a hundredfold gain is the limit, lest a
    zone with no real connection win on strays.
    """
    due = _DUE / shares.shape[1]
    return proportions(shares / np.minimum(shares.mean(axis=0, dtype=float) + due / 100, due))
