"""Spectral clustering: reorder a similarity matrix by its Fiedler vector, and cut it into clusters.

A node is a row of the matrix, which here stands for a seed voxel. docs/spectral.md has the method.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..anatomy.zones import MAX_CLUSTERS
from ..errors import warn

_MAX_NODES_FOR_DENSE_SOLVER = 300
_CLEAR_EIGENVALUE_RATIO = 1.2
_BACKGROUND_SIMILARITY = 0.01
"""This share of the mean similarity is added to every pair of nodes.

Without it, the Fiedler vector could single out a few nodes that are cut off from the rest.
"""


def leading_modes(
    similarity: NDArray[np.floating], count: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the `count` largest non-trivial eigenvalues of a graph, and (nodes, count) vectors.

    They solve W x = mu D x, where W is the `similarity` and D holds its row sums (the degrees). The
    first vector is therefore the Fiedler vector of the normalised cut.
    """
    from scipy.sparse.linalg import LinearOperator, eigsh

    n_nodes = len(similarity)
    degrees = similarity.sum(axis=1, dtype=float)
    background = max(_BACKGROUND_SIMILARITY * degrees.mean() / n_nodes, 1e-30)
    root_degrees = np.sqrt(degrees + background * n_nodes)[:, None]
    trivial = root_degrees / np.linalg.norm(root_degrees)

    def multiply(vectors: NDArray[np.floating]) -> NDArray[np.floating]:
        """Multiply by D^-1/2 W D^-1/2, with its trivial eigenvalue moved from 1 to -1."""
        vectors = vectors.reshape(n_nodes, -1)
        scaled = vectors / root_degrees
        product = similarity @ scaled.astype(similarity.dtype) + background * scaled.sum(axis=0)
        return product / root_degrees - 2 * trivial * (trivial.T @ vectors)

    if n_nodes <= _MAX_NODES_FOR_DENSE_SOLVER or count > n_nodes // 4:
        values, vectors = np.linalg.eigh(multiply(np.eye(n_nodes)))
    else:
        start = np.random.default_rng(0).normal(size=n_nodes)
        operator = LinearOperator((n_nodes, n_nodes), multiply, dtype=float)
        values, vectors = eigsh(operator, count, which="LA", v0=start, tol=1e-4)
    largest = np.argsort(-values)[: min(count, n_nodes - 1)]
    vectors = vectors[:, largest] / root_degrees
    # An eigenvector's sign is arbitrary, so choose the one that makes its sum of cubes positive.
    signs = np.where((vectors**3).sum(axis=0) < 0, -1, 1)
    return values[largest], vectors * signs


@dataclass(frozen=True)
class Spectrum:
    """The clusters of a similarity matrix, with the eigenvalues and vector that they came from."""

    memberships: NDArray[np.float64]
    """(nodes, clusters), with rows that sum to 1. Clusters are sorted along the Fiedler vector."""
    order: NDArray[np.intp]
    """(nodes,) the indices of the nodes, sorted so that similar ones are next to each other."""
    fiedler: NDArray[np.float64]
    """(nodes,) the Fiedler vector."""
    eigenvalues: NDArray[np.float64]


def choose_count(eigenvalues: NDArray[np.floating], noise: float) -> int:
    """Return the number of clusters after which the eigenvalues fall by the largest ratio.

    Eigenvalues below `noise` are raised to it. If there is none above it, there is one cluster.
    """
    if not len(eigenvalues) or eigenvalues[0] <= noise:
        return 1
    values = np.maximum(np.append(eigenvalues, 0)[:MAX_CLUSTERS], max(noise, 1e-6))
    ratios = values[:-1] / values[1:]
    if ratios.max() < _CLEAR_EIGENVALUE_RATIO:
        warn(
            f"No number of clusters up to {MAX_CLUSTERS} fits clearly better than the others, so "
            "the number that was chosen means little. Look at the picture of the reordered "
            "matrix, and give --n-clusters."
        )
    return int(ratios.argmax()) + 2


def _memberships(eigenvectors: NDArray[np.floating], count: int) -> NDArray[np.float64]:
    """Return (nodes, count) memberships, by inverse squared distance to the k-means centres."""
    from sklearn.cluster import KMeans

    if count == 1:
        return np.ones((len(eigenvectors), 1))
    embedding = eigenvectors[:, : count - 1] / eigenvectors[:, 0].std()
    distances = KMeans(count, n_init=10, random_state=0).fit_transform(embedding)
    nearness = 1 / (distances**2 + 1e-9)
    return nearness / nearness.sum(axis=1, keepdims=True)


def _spectral_order(
    similarity: NDArray[np.floating], labels: NDArray[np.integer], fiedler: NDArray[np.floating]
) -> NDArray[np.intp]:
    """Return the indices of the nodes, sorted by cluster and then by the cluster's Fiedler vector.

    The Fiedler vector of the whole matrix orders only the top level of a hierarchy. It is used
    here to choose the direction in which each cluster's own vector runs.
    """
    order = []
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        sort_key = fiedler[members]
        if 2 < len(members) < len(labels):
            _, vectors = leading_modes(similarity[np.ix_(members, members)], 1)
            cluster_fiedler = vectors[:, 0]
            same_direction = cluster_fiedler @ (sort_key - sort_key.mean()) >= 0
            sort_key = cluster_fiedler if same_direction else -cluster_fiedler
        order.append(members[np.argsort(sort_key, kind="stable")])
    return np.concatenate(order)


def reorder(similarity: NDArray[np.floating], count: int | None, noise: float) -> Spectrum:
    """Cut a symmetric, non-negative matrix into `count` clusters, and sort its nodes.

    If `count` is None, it is chosen from the eigenvalues that exceed `noise`.
    """
    eigenvalues, vectors = leading_modes(similarity, max(MAX_CLUSTERS, count or 0))
    fiedler = vectors[:, 0]
    memberships = _memberships(vectors, count or choose_count(eigenvalues, noise))
    mean_fiedler_of_clusters = fiedler @ memberships / memberships.sum(axis=0)
    memberships = memberships[:, np.argsort(mean_fiedler_of_clusters)]
    order = _spectral_order(similarity, memberships.argmax(axis=1), fiedler)
    return Spectrum(memberships, order, fiedler, eigenvalues)
