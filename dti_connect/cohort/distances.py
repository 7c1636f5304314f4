"""How far apart two results put a parcel, in mm. NaN where either lacks it."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist

from ..space.images import apply_affine
from .overlap import ratio
from .stack import Stack


def _members(stack: Stack, label: int) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    inside = stack.labels == label
    used = inside.any(axis=0)
    return inside[:, used], apply_affine(stack.grid.affine, stack.indices()[used])


def centre_distances(stack: Stack, label: int) -> NDArray[np.float64]:
    """(pairs,) between the centres of the voxels."""
    inside, points = _members(stack, label)
    return pdist(ratio(inside @ points, inside.sum(axis=1, keepdims=True)))


def hausdorff_distances(stack: Stack, label: int) -> NDArray[np.floating]:
    """(pairs,) the farthest that a voxel of either lies from the other."""
    inside, points = _members(stack, label)
    present = np.flatnonzero(inside.any(axis=1))
    to_result = np.zeros((len(points), len(inside)), np.float32)
    for result in present:
        outside = ~inside[result]
        to_result[outside, result] = cKDTree(points[inside[result]]).query(points[outside])[0]
    directed = np.full((len(inside), len(inside)), np.nan)
    for result in present:
        directed[result, present] = to_result[inside[result]].max(axis=0)[present]
    return np.maximum(directed, directed.T)[np.triu_indices(len(inside), 1)]
