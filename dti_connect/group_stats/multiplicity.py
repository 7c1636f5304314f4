"""Corrections for multiple comparisons that need nothing but the p-values. NaN is no test."""

import numpy as np

from .linear_model import Array


def _tested_in_ascending_order(p: Array) -> np.ndarray:
    return np.argsort(p, kind="stable")[: np.count_nonzero(~np.isnan(p))]


def false_discovery_rate(p: Array) -> Array:
    """Return the q-values of Benjamini and Hochberg (1995) for a 1D array of p-values."""
    order = _tested_in_ascending_order(p)
    scaled = p[order] * len(order) / np.arange(1, len(order) + 1)
    q = np.full(len(p), np.nan)
    q[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return q


def holm(p: Array) -> Array:
    """Return a 1D array of p-values corrected for the family-wise error by Holm (1979)."""
    order = _tested_in_ascending_order(p)
    scaled = p[order] * np.arange(len(order), 0, -1)
    corrected = np.full(len(p), np.nan)
    corrected[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return corrected
