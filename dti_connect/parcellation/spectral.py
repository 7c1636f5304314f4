"""Reorder a matrix of similarities by its Fiedler vector, and cut it into clusters."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..anatomy.zones import MAX_CLUSTERS
from ..errors import warn

_DENSE_UP_TO = 300
_CLEAR_GAP = 1.2
_FLOOR = 0.01
"""Times the mean similarity: added everywhere, so that an island cannot claim the vector."""


def leading_modes(
    similarity: NDArray[np.floating], count: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The largest eigenvalues after the trivial one, and their vectors (nodes, count).

    They solve W x = mu D x, with D the degrees, so the first is the Fiedler vector of the
    normalised cut.
    """
    from scipy.sparse.linalg import LinearOperator, eigsh

    n = len(similarity)
    degrees = similarity.sum(axis=1, dtype=float)
    floor = max(_FLOOR * degrees.mean() / n, 1e-30)
    roots = np.sqrt(degrees + floor * n)[:, None]
    trivial = roots / np.linalg.norm(roots)

    def apply(vectors: NDArray[np.floating]) -> NDArray[np.floating]:
        vectors = vectors.reshape(n, -1)
        scaled = vectors / roots
        product = similarity @ scaled.astype(similarity.dtype) + floor * scaled.sum(axis=0)
        return product / roots - 2 * trivial * (trivial.T @ vectors)

    if n <= _DENSE_UP_TO or count > n // 4:
        values, vectors = np.linalg.eigh(apply(np.eye(n)))
    else:
        start = np.random.default_rng(0).normal(size=n)
        operator = LinearOperator((n, n), apply, dtype=float)
        values, vectors = eigsh(operator, count, which="LA", v0=start, tol=1e-4)
    best = np.argsort(-values)[: min(count, n - 1)]
    vectors = vectors[:, best] / roots
    return values[best], vectors * np.where((vectors**3).sum(axis=0) < 0, -1, 1)


@dataclass(frozen=True)
class Spectrum:
    """Rows follow the nodes."""

    memberships: NDArray[np.float64]
    """(nodes, clusters), which sum to 1. Clusters come in the order of the Fiedler vector."""
    order: NDArray[np.intp]
    fiedler: NDArray[np.float64]
    eigenvalues: NDArray[np.float64]


def choose_count(eigenvalues: NDArray[np.floating], noise: float) -> int:
    """The number of clusters after which the eigenvalues fall by the largest ratio.

    Whatever lies below `noise` counts as that, so a matrix with nothing above it gives 1.
    """
    if not len(eigenvalues) or eigenvalues[0] <= noise:
        return 1
    values = np.maximum(np.append(eigenvalues, 0)[:MAX_CLUSTERS], max(noise, 1e-6))
    ratios = values[:-1] / values[1:]
    if ratios.max() < _CLEAR_GAP:
        warn(
            f"No number of clusters up to {MAX_CLUSTERS} stands out, so the one chosen means "
            "little. "
            "Look at the matrix, and give --n-clusters."
        )
    return int(ratios.argmax()) + 2


def _memberships(embedding: NDArray[np.floating], count: int) -> NDArray[np.float64]:
    """By inverse squared distance to the centres that k-means finds."""
    from sklearn.cluster import KMeans

    if count == 1:
        return np.ones((len(embedding), 1))
    embedding = embedding[:, : count - 1] / embedding[:, 0].std()
    nearness = 1 / (KMeans(count, n_init=10, random_state=0).fit_transform(embedding) ** 2 + 1e-9)
    return nearness / nearness.sum(axis=1, keepdims=True)


def reorder(similarity: NDArray[np.floating], count: int | None, noise: float) -> Spectrum:
    """Cluster a symmetric, non-negative matrix, into `count` parts or as many as it shows."""
    eigenvalues, vectors = leading_modes(similarity, max(MAX_CLUSTERS, count or 0))
    fiedler = vectors[:, 0]
    memberships = _memberships(vectors, count or choose_count(eigenvalues, noise))
    memberships = memberships[:, np.argsort(fiedler @ memberships / memberships.sum(axis=0))]
    labels, order = memberships.argmax(axis=1), []
    for members in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        # One vector orders only the top of a hierarchy, so each cluster is ordered by its own.
        own = fiedler[members]
        if 2 < len(members) < len(labels):
            finer = leading_modes(similarity[np.ix_(members, members)], 1)[1][:, 0]
            own = finer if finer @ (own - own.mean()) >= 0 else -finer
        order.append(members[np.argsort(own, kind="stable")])
    return Spectrum(memberships, np.concatenate(order), fiedler, eigenvalues)
