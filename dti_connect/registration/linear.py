"""Register two images rigidly (6 degrees of freedom) or affinely (12), as FSL's FLIRT does."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from ..space.images import Affine, apply_affine
from .levels import ImagePair, Level

_MAX_EVALUATIONS = 30
_TOLERANCE = 1e-5
"""The optimisation ends once a step improves the similarity by less than this."""
_FINITE_DIFFERENCE = 1e-5


def _affine_from_parameters(
    parameters: NDArray[np.floating], centre: NDArray[np.floating], radius_mm: float
) -> Affine:
    """Return the affine for 3 translations, followed by 3 rotations or by 9 matrix elements.

    Each parameter is scaled so that a value of 1 moves points at `radius_mm` by about 1 mm.
    """
    matrix = np.eye(4)
    linear_part = parameters[3:] / radius_mm
    if len(linear_part) == 3:
        matrix[:3, :3] = Rotation.from_rotvec(linear_part).as_matrix()
    else:
        matrix[:3, :3] += linear_part.reshape(3, 3)
    matrix[:3, 3] = centre + parameters[:3] - matrix[:3, :3] @ centre
    return matrix


def _gradient_moments(gradient: NDArray[np.float32]) -> NDArray[np.float64]:
    """Return the (3, 4) sums of each component of a (3, x, y, z) gradient times x, y, z and 1.

    They are the derivatives of the summed similarity by the elements of an affine in voxels.
    """
    by_xy = gradient.sum(axis=3).astype(float)
    by_yz = gradient.sum(axis=1).astype(float)
    by_x = by_xy.sum(axis=2)
    by_y = by_xy.sum(axis=1)
    by_z = by_yz.sum(axis=1)
    moments = [profile @ np.arange(profile.shape[1]) for profile in (by_x, by_y, by_z)]
    return np.column_stack([*moments, by_x.sum(axis=1)])


def _optimise(level: Level, start: Affine, n_parameters: int) -> tuple[Affine, float]:
    """Return the best affine near `start` at one resolution, and its similarity."""
    grid = level.grid
    voxel_mm = float(grid.voxel_size[0])
    centre = apply_affine(grid.affine, (np.array(grid.shape) - 1) / 2)
    radius_mm = 0.3 * voxel_mm * np.cbrt(level.n_voxels)

    def update_for(parameters: NDArray[np.floating]) -> Affine:
        """Return the affine that is composed with `start`, for parameters in voxels."""
        return _affine_from_parameters(voxel_mm * parameters, centre, radius_mm)

    def cost_and_gradient(parameters: NDArray[np.floating]) -> tuple[float, NDArray[np.floating]]:
        update = update_for(parameters)
        score, gradient = level.similarity(start @ update)
        moments = _gradient_moments(gradient) / level.n_voxels
        to_voxels = np.linalg.inv(update @ grid.affine)
        slopes = []
        for direction in np.eye(n_parameters):
            nudged = update_for(parameters + _FINITE_DIFFERENCE * direction)
            derivative = (nudged - update) / _FINITE_DIFFERENCE
            slopes.append(np.sum(moments * (to_voxels @ derivative @ grid.affine)[:3]))
        return -score, -np.array(slopes)

    options = {"maxfun": _MAX_EVALUATIONS, "maxls": 4, "ftol": _TOLERANCE}
    result = minimize(
        cost_and_gradient, np.zeros(n_parameters), jac=True, method="L-BFGS-B", options=options
    )
    return start @ update_for(result.x), -float(result.fun)


def register_linear(
    pair: ImagePair, start: Affine, sizes_mm: Sequence[float], *, rigid: bool
) -> tuple[Affine, float]:
    """Refine a rigid or affine registration by maximising the local correlation.

    Parameters
    ----------
    pair : ImagePair
        The fixed and moving images.
    start : (4, 4) array
        The initial map from fixed points to moving ones, in world mm.
    sizes_mm : sequence of float
        The voxel sizes at which to optimise, from coarse to fine.
    rigid : bool
        Whether the refinement has 6 degrees of freedom, or else 12.

    Returns
    -------
    affine : (4, 4) array
        The refined map from fixed points to moving ones.
    score : float
        The similarity at the last voxel size, from -1 to 1.
    """
    n_parameters = 6 if rigid else 12
    affine = start
    score = 0.0
    for voxel_mm in sizes_mm:
        affine, score = _optimise(Level(pair, voxel_mm, affine), affine, n_parameters)
    return affine, score
