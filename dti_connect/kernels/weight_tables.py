"""Tabulate the posterior of one stick's weight, for the collapsed sampler.

A stick's weight is S0 times its volume fraction. Given everything else, its likelihood is a
Gaussian. Measured in standard errors, that Gaussian has a variance of 1 and a mean z, so one table
by z serves every voxel. The tables have one half for each prior: the first stick's is flat, and
that of the other sticks is close to 1 / weight, which shrinks an unsupported stick away.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_LOWEST_Z = -6.0
_HIGHEST_Z = 10.0
"""Beyond this the posterior has the shape of the likelihood, and only moves with z."""
_EVIDENCE_ROWS = 1025
_QUANTILE_ROWS = 65
_N_QUANTILES = 256
# The exact sampler's chains are too short to reach the equilibrium of the prior 1 / weight. They
# start with every stick present, and are slow to lose one that has some support or to regain one
# that has none. This sampler does reach equilibrium, so its prior is bent to the same effect. The
# three constants were chosen to find simulated crossings as often, and false ones no more often.
_SMALLEST_WEIGHT = 1e-24
_SUPPORTED_WEIGHTS = (1.5, 2.5)
"""Between these weights, in standard errors, the prior rises to its full bonus."""
_BONUS_IF_SUPPORTED = 3.0


class WeightTables(NamedTuple):
    """The posterior of a weight in standard errors, for evenly spaced values of z."""

    lowest_z: float
    highest_z: float
    log_evidence: NDArray[np.float32]
    """(priors, rows) log2 of the integral of prior * exp(z w - w^2 / 2 - max(z, 0)^2 / 2)."""
    quantiles: NDArray[np.float32]
    """(priors, rows, quantiles) weights that divide the posterior into equal parts."""


def _posterior_masses(edges: NDArray[np.float64], n_rows: int) -> NDArray[np.float64]:
    """Return the (priors, rows, intervals) integrals of prior times likelihood between `edges`."""
    z = np.linspace(_LOWEST_Z, _HIGHEST_Z, n_rows)[:, None]
    weights = (edges[1:] + edges[:-1]) / 2
    likelihood = np.exp(z * weights - weights**2 / 2 - np.maximum(z, 0) ** 2 / 2)
    bonus = np.interp(weights, _SUPPORTED_WEIGHTS, [1, _BONUS_IF_SUPPORTED])
    prior_masses = np.stack([np.diff(edges), bonus * np.diff(np.log(edges))])
    return likelihood * prior_masses[:, None]


@cache
def weight_tables() -> WeightTables:
    """Return the tables, which are computed by numerical integration on the first call."""
    tiny = np.geomspace(_SMALLEST_WEIGHT, 0.01, 20, endpoint=False)
    small = np.geomspace(0.01, 0.5, 40, endpoint=False)
    edges = np.concatenate([tiny, small, np.arange(0.5, _HIGHEST_Z + 5, 0.05)])
    evidence = _posterior_masses(edges, _EVIDENCE_ROWS).sum(axis=2)

    cumulative = np.cumsum(_posterior_masses(edges, _QUANTILE_ROWS), axis=2)
    cumulative = np.pad(cumulative / cumulative[..., -1:], [(0, 0), (0, 0), (1, 0)])
    levels = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
    log_quantiles = [[np.interp(levels, row, np.log(edges)) for row in half] for half in cumulative]
    # Rounding hides the last digits, in which exp and log may differ between machines.
    return WeightTables(
        _LOWEST_Z,
        _HIGHEST_Z,
        np.log2(evidence).round(3).astype(np.float32),
        np.exp(np.round(log_quantiles, 3)).astype(np.float32),
    )
