"""Test-retest statistics, the detection of outlying scans, and a binomial test of peaks."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special  # scipy.stats would add half a second to every worker

_OUTLIER_Z = 3.5
_FEWEST_FOR_OUTLIERS = 5


def intraclass_correlation(by_participant: Sequence[ArrayLike]) -> tuple[float, float, float]:
    """Estimate test-retest reliability as the ICC(1,1) of Shrout and Fleiss (1979).

    The one-way form suits scans that come in no fixed order or number.

    Parameters
    ----------
    by_participant : sequence of 1D arrays
        A measure's values in each participant's scans. Participants with one value are left out.

    Returns
    -------
    icc, low, high : float
        The estimate and its 95% confidence interval. All are NaN if fewer than two participants
        remain, or if nothing varies.
    """
    groups = [np.asarray(values, float) for values in by_participant if np.size(values) > 1]
    if len(groups) < 2 or np.ptp(np.concatenate(groups)) == 0:
        return np.nan, np.nan, np.nan
    sizes = np.array([len(group) for group in groups])
    means = np.array([group.mean() for group in groups])

    # The mean squares of a one-way analysis of variance.
    df_between = len(groups) - 1
    df_within = sizes.sum() - len(groups)
    between = (sizes * (means - np.average(means, weights=sizes)) ** 2).sum() / df_between
    within = sum(((group - group.mean()) ** 2).sum() for group in groups) / df_within

    effective_n_scans = (sizes.sum() - (sizes**2).sum() / sizes.sum()) / df_between
    f_quantiles = special.fdtri(df_between, df_within, [0.975, 0.025])
    scaled = between / np.array([1, *f_quantiles])
    icc, low, high = (scaled - within) / (scaled + (effective_n_scans - 1) * within)
    return float(icc), float(low), float(high)


def within_participant_cv(by_participant: Sequence[NDArray[np.floating]]) -> float:
    """Estimate a measure's test-retest coefficient of variation (CV).

    Parameters
    ----------
    by_participant : sequence of 1D arrays
        The values in each participant's scans. Those with one value, or whose mean is not positive,
        are left out.

    Returns
    -------
    float
        The root mean square of each participant's standard deviation over their mean, or NaN.
    """
    ratios = [
        values.std(ddof=1) / values.mean()
        for values in by_participant
        if len(values) > 1 and values.mean() > 0
    ]
    return float(np.sqrt(np.mean(np.square(ratios)))) if ratios else np.nan


def unusually_low(values: NDArray[np.floating], least_drop: float) -> NDArray[np.bool_]:
    """Return which values are low outliers. With fewer than five known values, none is.

    An outlier lies below the median by more than 3.5 robust standard deviations, and also by more
    than `least_drop`.
    """
    known = values[~np.isnan(values)]
    if len(known) < _FEWEST_FOR_OUTLIERS:
        return np.zeros(len(values), bool)
    median = np.median(known)
    robust_sd = np.median(np.abs(known - median)) / special.ndtri(0.75)
    return values < median - max(_OUTLIER_Z * robust_sd, least_drop)


def binomial_p_of_hits(hits: int, n_peaks: int, share_of_volume: float) -> float:
    """Return the probability that at least `hits` of `n_peaks` random peaks fall in a region."""
    return float(special.bdtrc(hits - 1, n_peaks, share_of_volume))
