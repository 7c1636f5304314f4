"""Build a population atlas from the parcels of a cohort (Behrens 2004, section 6.3)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .overlap import ratio
from .stack import Stack

_AT_LEAST_HALF = 0.499
"""This is just under a half, to allow for rounding in single precision."""


@dataclass(frozen=True)
class Atlas:
    """The parcels of a population. Each array has a row for each voxel of the `Stack`."""

    mean: NDArray[np.float32]
    """(voxels, parcels) the mean proportion over participants."""
    labels: NDArray[np.int16]
    """(voxels,) the label that most participants have; 0 where fewer than half have any."""
    agreement: NDArray[np.int32]
    """(voxels,) how many participants have that label."""


def average_by_participant(stack: Stack, participants: Sequence[str]) -> Stack:
    """Average the scans of each participant, so that each participant counts once.

    Parameters
    ----------
    stack : Stack
        Labels and proportions, with a row for each scan.
    participants : sequence of str
        The participant of each scan.

    Returns
    -------
    Stack
        With a row for each participant, in sorted order. After averaging, a voxel's label is that
        of its largest mean proportion, or 0 if it is labelled in fewer than half of the scans.
    """
    _, participant_of_scan, n_scans = np.unique(
        participants, return_inverse=True, return_counts=True
    )
    if n_scans.max() == 1:
        is_sorted = (np.diff(participant_of_scan) >= 0).all()
        return stack if is_sorted else stack.rows(np.argsort(participant_of_scan).tolist())

    weights = np.float32(1) / n_scans[participant_of_scan].astype(np.float32)
    scans = np.arange(len(participant_of_scan))
    averaging = sparse.csr_array((weights, (participant_of_scan, scans)))
    means = [averaging @ matrix for matrix in stack.shares]

    labels = np.zeros(means[0].shape, np.int32)
    largest = np.zeros(means[0].shape, np.float32)
    for label, matrix in enumerate(means, 1):
        dense = matrix.toarray()
        labels[dense > largest] = label
        np.maximum(largest, dense, out=largest)
    share_labelled = averaging @ (stack.labels > 0).astype(np.float32)
    labels[share_labelled < _AT_LEAST_HALF] = 0
    return Stack(stack.grid, stack.voxels, labels, means)


def frequency_above(by_participant: Stack, threshold: float) -> NDArray[np.float32]:
    """Return, as (voxels, parcels), the share of participants with a proportion over `threshold`.

    The stack has a row for each participant, as `average_by_participant` returns it.
    """
    counts = [(matrix > np.float32(threshold)).sum(axis=0) for matrix in by_participant.shares]
    return (np.column_stack(counts) / len(by_participant.labels)).astype(np.float32)


def build_atlas(by_participant: Stack) -> Atlas:
    """Average the participants' proportions, and label each voxel by their majority vote.

    Parameters
    ----------
    by_participant : Stack
        Labels and proportions in template space, as `average_by_participant` returns them.

    Returns
    -------
    Atlas
    """
    n_participants = len(by_participant.labels)
    labels = range(1, len(by_participant.shares) + 1)
    mean = np.column_stack(
        [matrix.sum(axis=0, dtype=float) / n_participants for matrix in by_participant.shares]
    )
    votes = np.column_stack([(by_participant.labels == label).sum(axis=0) for label in labels])
    # The mean proportion is at most 1, so adding half of it only breaks ties.
    winner = (votes + mean / 2).argmax(axis=1) + 1
    is_labelled = 2 * votes.sum(axis=1) >= n_participants
    return Atlas(
        mean=mean.clip(0, 1).astype(np.float32),
        labels=(winner * is_labelled).astype(np.int16),
        agreement=(votes.max(axis=1) * is_labelled).astype(np.int32),
    )


def overlap_with_others(stack: Stack, participants: Sequence[str]) -> NDArray[np.floating]:
    """Measure how well each scan agrees with the mean of all the other participants.

    Parameters
    ----------
    stack : Stack
        Proportions in template space, with a row for each scan.
    participants : sequence of str
        The participant of each scan.

    Returns
    -------
    (scans,) array
        The fuzzy Jaccard index of the proportions; NaN if there is only one participant.
    """
    names, participant_of_scan = np.unique(participants, return_inverse=True)
    if len(names) < 2:
        return np.full(len(participants), np.nan)
    intersections = np.zeros(len(participants))
    unions = np.zeros(len(participants))
    averaged = average_by_participant(stack, participants)
    for by_scan, by_participant in zip(stack.shares, averaged.shares, strict=True):
        used = np.flatnonzero(by_scan.sum(axis=0))
        scans = by_scan[:, used].toarray()
        means = by_participant[:, used].toarray()
        mean_of_others = (means.sum(axis=0) - means[participant_of_scan]) / (len(names) - 1)
        intersections += np.minimum(scans, mean_of_others).sum(axis=1)
        unions += np.maximum(scans, mean_of_others).sum(axis=1)
    return ratio(intersections, unions)
