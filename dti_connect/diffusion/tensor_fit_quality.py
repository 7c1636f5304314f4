"""Test whether a gradient table belongs to a scan at all, by how well a tensor fits the signal.

Flipping or swapping the table's axes does not change this measure. Shuffling its rows does.
"""

import numpy as np
from numpy.typing import NDArray

from ..io.scans import Scan
from ..space.images import apply_affine
from .contrast import tensor_volumes
from .tensor import design_matrix

_N_ANISOTROPY_TERMS = 5
"""A tensor has this many parameters for the signal's variation with direction."""
_MIN_RESIDUAL_DF = 4
"""The test needs this many volumes beyond those that a tensor would fit whatever their values."""
_MIN_SHARED_VARIANCE = 0.1
"""The test needs neighbouring voxels to share this fraction of their variation."""


def variance_explained_by_tensor(
    scan: Scan, points: NDArray[np.floating], apart_mm: float
) -> float | None:
    """Return the fraction of the signal's variation with direction that a tensor explains.

    Only the variation that each point shares with its neighbours counts, which leaves out noise.

    Parameters
    ----------
    scan : Scan
        The (x, y, z, volumes) image and its gradients.
    points : (n, 3) array
        The world positions, in mm, of a sample of white matter voxels.
    apart_mm : float
        The distance from each point to the neighbours that it is compared with.

    Returns
    -------
    float or None
        Near 1 for the right gradient table, and near 0 for directions in a random order. It is None
        if the scan has too few directions or too much noise to tell.
    """
    used = tensor_volumes(scan.gradients) & ~scan.gradients.unweighted
    gradients = scan.gradients[used]
    in_shell = np.unique(gradients.shell_numbers) == gradients.shell_numbers[:, None]
    to_shell_mean = in_shell @ np.linalg.pinv(in_shell)
    design = design_matrix(gradients)[:, :6]
    singular_vectors = np.linalg.svd(design - to_shell_mean @ design, full_matrices=False)[0]
    basis = singular_vectors[:, :_N_ANISOTROPY_TERMS]
    degrees_of_freedom = len(gradients) - in_shell.shape[1]
    if degrees_of_freedom < _N_ANISOTROPY_TERMS + _MIN_RESIDUAL_DF:
        return None

    def variation_at(voxels: NDArray[np.integer]) -> NDArray[np.floating]:
        """Return the (voxels, volumes) relative deviation of the signal from its shell's mean."""
        inside = voxels.clip(0, np.subtract(scan.image.grid.shape, 1))
        signal = np.nan_to_num(scan.image.data[tuple(inside.T)][:, used], posinf=0, neginf=0)
        relative = signal / np.maximum(signal @ to_shell_mean, 1e-30)
        relative -= relative.mean(axis=0)  # a volume may be brighter or darker all over
        return relative - relative @ to_shell_mean

    voxels = np.rint(apply_affine(np.linalg.inv(scan.image.affine), points)).astype(int)
    steps = np.diag(np.maximum(np.rint(apart_mm / scan.image.grid.voxel_size), 1).astype(int))
    at_points = variation_at(voxels)
    at_neighbours = np.mean([variation_at(voxels + step) for step in steps], axis=0)
    shared = np.sum(at_points * at_neighbours)
    if not shared > _MIN_SHARED_VARIANCE * np.sum(at_points**2):
        return None
    explained = np.sum((at_points @ basis) * (at_neighbours @ basis)) / shared
    by_chance = _N_ANISOTROPY_TERMS / degrees_of_freedom
    return float((explained - by_chance) / (1 - by_chance))
