"""The overlap measures of Crum et al. 2006, as Traynor et al. 2010 use them.

A measure with nothing to measure is NaN, never 0: a label absent from both images of a pair
adds nothing to any sum.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist

from .stack import Stack

WEIGHTINGS = ("unweighted", "inverse_volume")


def ratio(above: NDArray[np.floating], below: NDArray[np.floating]) -> NDArray[np.floating]:
    return above / np.where(below > 0, below, np.nan)


def mean_of_known(values: NDArray[np.floating]) -> NDArray[np.floating]:
    """The mean along the last axis of what is not NaN."""
    return ratio(np.nansum(values, axis=-1), (~np.isnan(values)).sum(axis=-1))


@dataclass(frozen=True)
class Overlaps:
    """Pairs are in the order of ``np.triu_indices(results, 1)``."""

    sizes: NDArray[np.float64]
    """(labels, results) in voxels."""
    intersections: NDArray[np.float64]
    """(labels, pairs)."""

    @property
    def mean_sizes(self) -> NDArray[np.float64]:
        first, second = np.triu_indices(self.sizes.shape[1], 1)
        return (self.sizes[:, first] + self.sizes[:, second]) / 2

    def _accumulated(self, weighting: str, axis: int | None) -> NDArray[np.floating]:
        sizes = self.mean_sizes
        weights = np.nan_to_num(ratio(np.ones(1), sizes)) if weighting == "inverse_volume" else 1
        unions = 2 * sizes - self.intersections
        return ratio((weights * self.intersections).sum(axis), (weights * unions).sum(axis))

    def tao(self, weighting: str) -> float:
        """Total accumulated overlap."""
        return float(self._accumulated(weighting, None))

    def obl(self, weighting: str) -> NDArray[np.floating]:
        """(labels,) overlap by label."""
        return self._accumulated(weighting, 1)

    def obp(self, weighting: str) -> NDArray[np.floating]:
        """(pairs,) overlap by pair."""
        return self._accumulated(weighting, 0)

    def tanimoto(self) -> NDArray[np.floating]:
        """(labels, pairs)."""
        return ratio(self.intersections, 2 * self.mean_sizes - self.intersections)

    def dice(self) -> NDArray[np.floating]:
        """(labels, pairs)."""
        return ratio(self.intersections, self.mean_sizes)


def hard_overlaps(stack: Stack, labels: Sequence[int]) -> Overlaps:
    n = len(stack.labels)
    pairs = np.triu_indices(n, 1)
    sizes, intersections = np.zeros((len(labels), n)), np.zeros((len(labels), len(pairs[0])))
    for row, label in enumerate(labels):
        inside = stack.labels == label
        members = inside[:, inside.any(axis=0)].astype(float)
        sizes[row], intersections[row] = members.sum(axis=1), (members @ members.T)[pairs]
    return Overlaps(sizes, intersections)


def fuzzy_overlaps(stack: Stack, volumes: Iterable[int]) -> Overlaps:
    """The intersection of two maps is the sum of their minimum."""
    first, second = np.triu_indices(len(stack.labels), 1)
    sizes, intersections = [], []
    for volume in volumes:
        shares = stack.shares[volume]
        dense = shares[:, np.flatnonzero(shares.sum(axis=0))].toarray().astype(float)
        size = dense.sum(axis=1)
        # min(a, b) = (a + b - |a - b|) / 2
        apart = pdist(dense, "cityblock") if dense.size else 0
        sizes.append(size)
        intersections.append(np.maximum(size[first] + size[second] - apart, 0) / 2)
    return Overlaps(np.array(sizes), np.array(intersections))


def share_alike(stack: Stack, labels: Sequence[int]) -> float:
    """Of the voxels that have one of `labels` in any result, the share with the same in all."""
    used = stack.labels[:, np.isin(stack.labels, labels).any(axis=0)]
    return float((used == used[0]).all(axis=0).mean()) if used.size else np.nan
