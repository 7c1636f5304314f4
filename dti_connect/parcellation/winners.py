"""Proportions and winner-takes-all."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def proportions(scores: NDArray[Any]) -> NDArray[np.float32]:
    """Each target's share of (..., targets) scores; all zero where nothing arrived."""
    total = scores.sum(axis=-1, keepdims=True, dtype=float)
    return (scores / np.where(total > 0, total, 1)).astype(np.float32)


def winner_takes_all(scores: NDArray[Any]) -> NDArray[np.int16]:
    """The best of (..., targets), numbered from 1. Ties go to the first; 0 if nothing arrived."""
    return np.where(scores.any(axis=-1), scores.argmax(axis=-1) + 1, 0).astype(np.int16)
