"""Give the clusters of different results the same numbers where they lie in the same place."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from .stack import Stack

_ROUNDS = 10


def _best_numbers(labels: NDArray[np.integer], frequency: NDArray[np.floating]) -> NDArray[np.intp]:
    """The assignment of one result's clusters with the largest total Dice against the others'."""
    size = len(frequency) + 1
    shared = np.column_stack([np.bincount(labels, row, size)[1:] for row in frequency])
    totals = np.bincount(labels, minlength=size)[1:, None] + frequency.sum(axis=1)
    dice = 2 * shared / np.maximum(totals, 1)
    # Where nothing overlaps, a cluster keeps its number.
    return linear_sum_assignment(dice + 1e-9 * np.eye(size - 1), maximize=True)[1]


def match_clusters(stack: Stack) -> NDArray[np.intp]:
    """(results, parcels): the new number, from 0, of each parcel, within its hemisphere.

    Each result is matched to the first, and then to the frequencies of all, until none changes.
    """
    count, sides = len(stack.shares) // 2, []
    for first in (0, count):
        own = (stack.labels > first) & (stack.labels <= first + count)
        used = own.any(axis=0)
        labels = ((stack.labels[:, used] - first) * own[:, used]).astype(np.int16)
        numbers, matched = np.tile(np.arange(count), (len(labels), 1)), labels[:1]
        for round_ in range(_ROUNDS):
            frequency = np.array([(matched == k + 1).mean(axis=0) for k in range(count)])
            before, numbers = numbers, np.array([_best_numbers(row, frequency) for row in labels])
            if round_ and (before == numbers).all():
                break
            matched = np.array(
                [
                    np.append(0, new + 1).astype(np.int16)[row]
                    for new, row in zip(numbers, labels, strict=True)
                ]
            )
        sides.append(numbers + first)
    return np.hstack(sides)
