"""Rigid and affine registration."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from ..space.images import Affine, apply_affine
from .levels import Level, Pair

_MOST_TRIALS = 30
_SETTLED = 1e-5
"""The gain in the score below which the search ends."""


def _change(
    parameters: NDArray[np.floating], centre: NDArray[np.floating], radius: float
) -> Affine:
    """A shift, and a turn or any matrix. Each parameter moves points at `radius` by about 1 mm."""
    matrix, rest = np.eye(4), parameters[3:] / radius
    if len(rest) == 3:
        matrix[:3, :3] = Rotation.from_rotvec(rest).as_matrix()
    else:
        matrix[:3, :3] += rest.reshape(3, 3)
    matrix[:3, 3] = centre + parameters[:3] - matrix[:3, :3] @ centre
    return matrix


def _moments(force: NDArray[np.float32]) -> NDArray[np.float64]:
    """(3, 4): the sum of each component of the force times each index, and times 1."""
    columns, sheets = force.sum(axis=3).astype(float), force.sum(axis=1).astype(float)
    profiles = columns.sum(axis=2), columns.sum(axis=1), sheets.sum(axis=1)
    moments = [profile @ np.arange(profile.shape[1]) for profile in profiles]
    return np.column_stack([*moments, profiles[0].sum(axis=1)])


def _improve(level: Level, start: Affine, n_parameters: int) -> tuple[Affine, float]:
    grid, size = level.grid, float(level.grid.voxel_size[0])
    centre = apply_affine(grid.affine, (np.array(grid.shape) - 1) / 2)
    radius = 0.3 * size * np.cbrt(level.n_voxels)

    def change(voxels: NDArray[np.floating]) -> Affine:
        return _change(size * voxels, centre, radius)

    def cost(voxels: NDArray[np.floating]) -> tuple[float, NDArray[np.floating]]:
        here = change(voxels)
        score, force = level.match(start @ here)
        moments, back = _moments(force) / level.n_voxels, np.linalg.inv(here @ grid.affine)
        nudges = [(change(voxels + 1e-5 * unit) - here) / 1e-5 for unit in np.eye(n_parameters)]
        slopes = [np.sum(moments * (back @ nudge @ grid.affine)[:3]) for nudge in nudges]
        return -score, -np.array(slopes)

    options = {"maxfun": _MOST_TRIALS, "maxls": 4, "ftol": _SETTLED}
    found = minimize(cost, np.zeros(n_parameters), jac=True, method="L-BFGS-B", options=options)
    return start @ change(found.x), -float(found.fun)


def align(
    pair: Pair, start: Affine, sizes_mm: Sequence[float], *, rigid: bool
) -> tuple[Affine, float]:
    """Improve a map from fixed points to moving ones at each voxel size, and give its score."""
    affine, score = start, 0.0
    for size in sizes_mm:
        affine, score = _improve(Level(pair, size, affine), affine, 6 if rigid else 12)
    return affine, score
