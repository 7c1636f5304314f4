"""Parcels found in the connections themselves, with no targets (Behrens 2004, chapter 7)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from ..errors import InputError, warn
from ..parallel import slices
from ..settings import ClusterSettings
from .spectral import leading_modes, reorder

MAX_SEEDS = 30_000
"""Their similarities take 3.4 GiB."""

_TESTED_SEEDS, _SHUFFLES = 1000, 3
_ABOVE_SHUFFLED = 1.25
_PICTURE_SEEDS = 800


@dataclass(frozen=True)
class Clusters:
    """Rows follow those of the matrix."""

    labels: NDArray[np.int16]
    """From 1; 0 for a seed that connects to nothing."""
    memberships: NDArray[np.float64]
    """(seeds, clusters): how near each seed is to each cluster. They are no probabilities."""
    order: NDArray[np.intp]
    """The labelled seeds, in spectral order."""
    fiedler: NDArray[np.float64]
    eigenvalues: NDArray[np.float64]
    structured: bool
    """Whether the matrix has more structure than it has when shuffled."""
    before: NDArray[np.float32]
    """The similarities of at most 800 evenly spaced seeds, as they came."""
    after: NDArray[np.float32]
    """The same in spectral order."""

    def summary(self) -> dict[str, Any]:
        return {
            "Clusters": self.memberships.shape[1],
            "Structured": self.structured,
            "Eigenvalues": self.eigenvalues.round(5).tolist(),
        }


def require_few_enough(n_seeds: int) -> None:
    if n_seeds > MAX_SEEDS:
        raise InputError(
            f"There are {n_seeds:,} seeds, and at most {MAX_SEEDS:,} can be clustered. Use a "
            "smaller mask, or one with larger voxels."
        )


def _correlations(passed: NDArray[np.bool_]) -> NDArray[np.float32]:
    """One plus the correlation of each pair of rows. Sums of ones are exact in any order."""
    n_cells, totals = passed.shape[1], passed.sum(axis=1)
    ones = passed.astype(np.float32)
    shared, spread = ones @ ones.T, np.sqrt(np.maximum(totals * (n_cells - totals), 1))
    for rows in slices(len(shared), 500):
        products = shared[rows].astype(float) * n_cells - np.outer(totals[rows], totals)
        shared[rows] = 1 + products / np.outer(spread[rows], spread)
    return shared


def _symmetric_logarithms(shares: Any, streamlines: int) -> NDArray[np.float32]:
    logs = shares.astype(np.float32)
    logs.data = np.log1p(logs.data * streamlines) / 2
    logs = logs.toarray()
    for rows in slices(len(logs), 500):
        both = logs[rows, rows.start :] + logs[rows.start :, rows].T
        logs[rows, rows.start :], logs[rows.start :, rows] = both, both.T
    np.fill_diagonal(logs, 0)  # every seed reaches itself
    return logs


def _noise_level(
    similarity: NDArray[np.float32], passed: NDArray[np.bool_] | None
) -> tuple[bool, float]:
    """Whether a sample of the seeds beats itself shuffled, and the eigenvalue of chance."""
    rng = np.random.default_rng(0)
    chosen = np.sort(rng.permutation(len(similarity))[:_TESTED_SEEDS])
    sample, upper = similarity[np.ix_(chosen, chosen)], np.triu_indices(len(chosen), 1)
    chance = 0.0
    for _ in range(_SHUFFLES):
        if passed is None:
            shuffled = np.zeros_like(sample)
            shuffled[upper] = rng.permutation(sample[upper])
            shuffled += shuffled.T
        else:
            shuffled = _correlations(rng.permuted(passed[chosen], axis=1))
        chance = max(chance, _ABOVE_SHUFFLED * leading_modes(shuffled, 1)[0][0], 1e-5)
    return bool(leading_modes(sample, 1)[0][0] > chance), chance


def cluster_seeds(matrix: Any, settings: ClusterSettings | None = None) -> Clusters:
    """Reorder a connectivity matrix and cut it into clusters.

    Parameters
    ----------
    matrix : (seeds, cells) array, dense or sparse
        Shares of streamlines, as `connectivity_matrix` gives them. It is square if the
        settings' ``matrix`` is ``seeds``.
    settings : ClusterSettings, optional

    Returns
    -------
    Clusters
        ``labels``, ``order`` and ``fiedler`` by seed, and whether the matrix is ``structured``.

    Raises
    ------
    InputError
        If there are too many seeds, or too few that connect.

    Examples
    --------
    >>> two_blocks = [[1] * 20 + [0] * 20] * 10 + [[0] * 20 + [1] * 20] * 10
    >>> int(dc.cluster_seeds(two_blocks).labels.max())
    2
    """
    from scipy import sparse

    settings, shares = settings or ClusterSettings(), sparse.csr_array(matrix)
    require_few_enough(shares.shape[0])
    if not (np.isfinite(shares.data).all() and (shares.data >= 0).all()):
        raise InputError("A connectivity matrix must be finite, with no negative value.")
    if settings.matrix == "seeds":
        if shares.shape[0] != shares.shape[1]:
            raise InputError(f"A matrix from seed to seed is square, and this is {shares.shape}.")
        used = np.flatnonzero(shares.sum(axis=0) + shares.sum(axis=1) > 2 * shares.diagonal())
    else:
        shares = shares > settings.threshold
        used = np.flatnonzero(shares.sum(axis=1))
    if len(used) < max(3, settings.count or 0):
        raise InputError(
            f"Only {len(used)} seeds have any connection, too few to cluster. Check that the seeds "
            "lie in the brain."
        )
    with threadpool_limits(1):
        if settings.matrix == "seeds":
            passed = None
            similarity = _symmetric_logarithms(shares[used][:, used], settings.streamlines)
        else:
            # One cell that nobody passes keeps a seed that passes all the rest from being constant.
            passed = np.pad(
                shares[used][:, np.flatnonzero(shares.sum(axis=0))].toarray(), [(0, 0), (0, 1)]
            )
            similarity = _correlations(passed)
        structured, noise = _noise_level(similarity, passed)
        found = reorder(similarity, settings.count, noise if structured else np.inf)
    if not structured:
        warn("The matrix has no structure beyond chance, so any clusters in it mean nothing.")

    def spread(values: ArrayLike) -> NDArray[Any]:
        full = np.zeros((shares.shape[0], *np.shape(values)[1:]), np.asarray(values).dtype)
        full[used] = values
        return full

    shown = np.linspace(0, len(used) - 1, min(len(used), _PICTURE_SEEDS)).astype(int)
    return Clusters(
        spread((found.memberships.argmax(axis=1) + 1).astype(np.int16)),
        spread(found.memberships),
        used[found.order],
        spread(found.fiedler),
        found.eigenvalues,
        structured,
        *(similarity[np.ix_(rows, rows)] for rows in (shown, found.order[shown])),
    )
