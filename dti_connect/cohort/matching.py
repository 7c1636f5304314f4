"""Give the clusters of different results the same numbers where they lie in the same place."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from .stack import Stack

_MAX_ITERATIONS = 10


def _best_numbers(labels: NDArray[np.integer], frequency: NDArray[np.floating]) -> NDArray[np.intp]:
    """Return the new numbers, from 0, that give one result's clusters the largest total Dice.

    `labels` (voxels,) are compared with the cohort's `frequency` maps (clusters, voxels).
    """
    n_clusters = len(frequency)
    intersections = np.column_stack(
        [np.bincount(labels, weights=row, minlength=n_clusters + 1)[1:] for row in frequency]
    )
    sizes = np.bincount(labels, minlength=n_clusters + 1)[1:]
    dice = 2 * intersections / np.maximum(sizes[:, None] + frequency.sum(axis=1), 1)
    # The tiny bonus lets a cluster that overlaps nothing keep its number.
    _, numbers = linear_sum_assignment(dice + 1e-9 * np.eye(n_clusters), maximize=True)
    return numbers


def _relabelled(labels: NDArray[np.int16], numbers: NDArray[np.intp]) -> NDArray[np.int16]:
    """Return (results, voxels) labels, with each result's clusters given their new `numbers`."""
    tables = (np.append(0, new + 1).astype(np.int16) for new in numbers)
    return np.array([table[row] for table, row in zip(tables, labels, strict=True)])


def _match_hemisphere(labels: NDArray[np.int16], n_clusters: int) -> NDArray[np.intp]:
    """Return the new numbers (results, clusters), from 0, for (results, voxels) labels from 1."""
    numbers = np.tile(np.arange(n_clusters), (len(labels), 1))
    reference = labels[:1]
    for iteration in range(_MAX_ITERATIONS):
        frequency = np.array([(reference == k + 1).mean(axis=0) for k in range(n_clusters)])
        previous = numbers
        numbers = np.array([_best_numbers(row, frequency) for row in labels])
        if iteration > 0 and (previous == numbers).all():
            break
        reference = _relabelled(labels, numbers)
    return numbers


def match_clusters(stack: Stack) -> NDArray[np.intp]:
    """Renumber the clusters of each result so that they agree, within each hemisphere.

    Each result is matched to the first, and then to the frequency maps of all, until none changes.

    Parameters
    ----------
    stack : Stack
        Labels and memberships in a common space, with the left hemisphere's clusters first.

    Returns
    -------
    (results, parcels) array
        The new number, from 0, of each parcel, as `Stack.renumbered` takes it.
    """
    n_clusters = len(stack.shares) // 2
    hemispheres = []
    for offset in (0, n_clusters):
        in_hemisphere = (stack.labels > offset) & (stack.labels <= offset + n_clusters)
        used = in_hemisphere.any(axis=0)
        labels = ((stack.labels[:, used] - offset) * in_hemisphere[:, used]).astype(np.int16)
        hemispheres.append(_match_hemisphere(labels, n_clusters) + offset)
    return np.hstack(hemispheres)
