"""Set each participant against a group of controls (Crawford and Garthwaite 2006, 2007).

A regression in the controls predicts the participant's value from their covariates. The difference
is divided by the standard error of that prediction for one new person, which follows Student's t
however few the controls are. A control is predicted from the other controls alone.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .design import Design
from .effects import ROUNDING, missing_patterns
from .linear_model import MIN_RESIDUAL_DF, Array, rank
from .multiplicity import holm
from .summaries import participant_means

_LEAST_CONNECTION = 1e-5
"""Added before the logarithm, so that a pathway with no streamline at all has a finite value."""
_MANY_ZEROS = 0.1
"""If this share of the controls have exactly zero, the measure is not normally distributed."""


class _Scale(NamedTuple):
    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]


_LINEAR = _Scale(np.asarray, np.asarray)
_LOGARITHMIC = _Scale(
    lambda values: np.log(np.maximum(values, 0) + _LEAST_CONNECTION),
    lambda values: np.maximum(np.exp(values) - _LEAST_CONNECTION, 0),
)
_SQUARE_ROOT = _Scale(
    lambda values: np.sqrt(np.maximum(values, 0)), lambda values: np.maximum(values, 0) ** 2
)
_SCALES = {
    "connection": _LOGARITHMIC,
    "connection_share": _LOGARITHMIC,
    "raw_volume_mm3": _SQUARE_ROOT,
}
"""The test assumes a normal distribution, which these skewed measures lack on their own scale."""


def _predict(values: Array, model: Array, is_control: NDArray[np.bool_]) -> dict[str, Array]:
    """Predict (participants, measures) values from those of the controls, which all have them."""
    inverse = np.linalg.pinv(model[is_control], rcond=1e-9)
    weights = model @ inverse
    expected = weights @ values[is_control]
    residuals = values - expected
    leverage = (weights**2).sum(axis=1, keepdims=True)
    squares = (residuals[is_control] ** 2).sum(axis=0)
    df = is_control.sum() - rank(model[is_control]) - is_control[:, None]

    # Leaving a control out of the regression needs no new fit (Belsley, Kuh and Welsch 1980).
    remainder = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
    inflation = np.where(is_control[:, None], 1 / remainder, 1 + leverage)
    differences = np.where(is_control[:, None], residuals / remainder, residuals)
    squares = squares - np.where(is_control[:, None], residuals * differences, 0)

    is_reproduced = np.isclose(weights @ model[is_control], model, atol=1e-6).all(axis=1)
    differences[~is_reproduced | (df[:, 0] < MIN_RESIDUAL_DF)] = np.nan
    varies = squares > (1e3 * ROUNDING) ** 2 * np.nan_to_num(values**2).max(axis=0)
    sd = np.sqrt(np.where(varies, squares, np.nan) / np.maximum(df, 1))
    return {
        "expected": values - differences,
        "effect_size": differences / sd,
        "t": differences / (sd * np.sqrt(inflation)),
        "df": np.where(np.isnan(differences), np.nan, df),
    }


def _rank_p(values: Array, is_control: NDArray[np.bool_]) -> Array:
    """Return each participant's two-sided p from their rank among the controls, for one measure."""
    controls = np.sort(values[is_control & ~np.isnan(values)])
    n_at_most = np.searchsorted(controls, values, side="right") + ~is_control
    n_at_least = len(controls) - np.searchsorted(controls, values, side="left") + ~is_control
    return np.minimum(2 * np.minimum(n_at_most, n_at_least) / (len(controls) + ~is_control), 1)


def _p_values(values: Array, results: dict[str, Array], is_control: NDArray[np.bool_]) -> Array:
    """Return the p of each t, but no less than that of the rank where many controls have zero."""
    p = 2 * special.stdtr(results["df"], -np.abs(results["t"]))
    n_zeros = (values[is_control] == 0).sum(axis=0) - (is_control[:, None] & (values == 0))
    needs_rank = n_zeros >= _MANY_ZEROS * results["n_controls"]
    needs_rank &= ~np.isnan(results["df"])
    for measure in np.flatnonzero(needs_rank.any(axis=0)):
        by_rank = np.fmax(p[:, measure], _rank_p(values[:, measure], is_control))
        p[:, measure] = np.where(needs_rank[:, measure], by_rank, p[:, measure])
    return p


def estimate_deviations(values: Array, design: Design, measures: Sequence[str]) -> dict[str, Array]:
    """Say how far each participant's measures lie from those of the controls.

    Parameters
    ----------
    values : (scans, measures) array
        A row for each scan of the design, with NaN where a scan lacks a measure.
    design : Design
        From `read_control_design`.
    measures : sequence of str
        What each column measures, such as ``connection``. It decides the scale of the test.

    Returns
    -------
    dict of (participants, measures) arrays
        By the names of the columns of ``deviations.tsv``. What cannot be tested is NaN.
    """
    [groups] = design.tested_variables
    is_control = design.members(groups, groups.levels[0])
    means = participant_means(values, design.owners)
    scales = [_SCALES.get(measure, _LINEAR) for measure in measures]
    scaled = np.column_stack([scale.forward(v) for scale, v in zip(scales, means.T, strict=True)])
    covariates = [design.covariate_columns(covariate, None) for covariate in design.covariates]
    model = np.column_stack([np.ones(len(means)), *covariates])
    model /= np.maximum(np.abs(model).max(axis=0), 1e-300)

    is_reference = is_control[:, None] & ~np.isnan(means)
    results = {"value": means, "n_controls": is_reference.sum(axis=0) - 1.0 * is_reference}
    results |= {n: np.full(means.shape, np.nan) for n in ("expected", "effect_size", "t", "df")}
    for controls, columns in missing_patterns(is_reference):
        if controls.any():
            for name, found in _predict(scaled[:, columns], model, controls).items():
                results[name][:, columns] = found
    direction = np.sign(scaled - results["expected"])
    for expected, scale in zip(results["expected"].T, scales, strict=True):
        expected[:] = scale.back(expected)
    p = _p_values(means, results, is_control)
    results["z"] = direction * np.abs(special.ndtri(np.maximum(p, 1e-300) / 2))
    results["p"] = p
    results["p_corrected"] = np.array([holm(own) for own in p])
    results["p_corrected_within_measure"] = np.empty(p.shape)
    for measure in set(measures):
        parcels = np.equal(measures, measure)
        results["p_corrected_within_measure"][:, parcels] = [holm(own) for own in p[:, parcels]]
    return results
