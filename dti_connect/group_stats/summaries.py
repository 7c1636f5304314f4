"""Reduce each participant's scans to one value, so that every participant counts once."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .linear_model import Array


def _sums(values: Array, owners: Sequence[int]) -> Array:
    ownership = sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))))
    return ownership @ np.nan_to_num(values)


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator / np.where(denominator > 0, denominator, np.nan)


def participant_means(values: Array, owners: Sequence[int]) -> Array:
    """Return (participants, n) means of (scans, n) values, with NaN where no scan has a value.

    `owners` has the number of each scan's participant.
    """
    return _ratio(_sums(values, owners), _sums(1.0 * ~np.isnan(values), owners))


def participant_slopes(values: Array, owners: Sequence[int], predictor: Array) -> Array:
    """Return (participants, n) least-squares slopes of (scans, n) values on a (scans,) predictor.

    Where the predictor is 0 before and 1 after, the slope is the change. Scans with a NaN are left
    out, and a participant who is left with one value of the predictor gets NaN.
    """
    unknown = np.isnan(values) | np.isnan(predictor)[:, None]
    x = np.where(unknown, np.nan, predictor[:, None])
    y = np.where(unknown, np.nan, values)
    x -= participant_means(x, owners)[owners]
    y -= participant_means(y, owners)[owners]
    x[np.abs(x) <= 1e-12 * np.nanmax(np.abs(predictor))] = 0  # rounding is no change
    return _ratio(_sums(x * y, owners), _sums(x * x, owners))


def column_means(values: Array) -> Array:
    """Return the mean of each column's values, with NaN for a column that has none."""
    return _ratio(np.nansum(values, axis=0), (~np.isnan(values)).sum(axis=0))
