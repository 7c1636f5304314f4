"""Measure the distance between the same parcel in two parcellations.

Pairs are in the order of ``np.triu_indices(results, 1)``. A pair's distance is NaN if either of its
results lacks the parcel.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist

from ..space.images import apply_affine
from .overlap import ratio
from .stack import Stack


def _parcel_voxels(stack: Stack, label: int) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Return a parcel's mask in each result, (results, voxels), and those voxels' points in mm."""
    inside = stack.labels == label
    used = inside.any(axis=0)
    return inside[:, used], apply_affine(stack.grid.affine, stack.indices()[used])


def centre_distances(stack: Stack, label: int) -> NDArray[np.float64]:
    """Return the distance (mm) between a parcel's centres of gravity in each pair of results."""
    inside, points = _parcel_voxels(stack, label)
    centres = ratio(inside @ points, inside.sum(axis=1, keepdims=True))
    return pdist(centres)


def hausdorff_distances(stack: Stack, label: int) -> NDArray[np.floating]:
    """Return the Hausdorff distance (mm) of a parcel in each pair of results.

    It is the farthest that any voxel of the parcel in one result lies from the parcel in the other.
    """
    inside, points = _parcel_voxels(stack, label)
    present = np.flatnonzero(inside.any(axis=1))
    distance_to_parcel = np.zeros((len(points), len(inside)), np.float32)
    for result in present:
        outside = ~inside[result]
        distances, _ = cKDTree(points[inside[result]]).query(points[outside])
        distance_to_parcel[outside, result] = distances
    directed = np.full((len(inside), len(inside)), np.nan)
    for result in present:
        directed[result, present] = distance_to_parcel[inside[result]].max(axis=0)[present]
    return np.maximum(directed, directed.T)[np.triu_indices(len(inside), 1)]
