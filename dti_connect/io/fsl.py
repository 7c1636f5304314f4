"""FSL's conventions for directions and for FLIRT matrices."""

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..space.images import Affine, Grid, rotation_of
from .files import PathLike
from .text import read_numbers


def fsl_axes(affine: Affine) -> NDArray[np.float64]:
    """The orthogonal matrix from FSL's frame, which is also that of BIDS, to world axes.

    The frame is the voxel axes, with x negated when the affine's determinant is positive.
    """
    axes = rotation_of(affine)
    return axes * [-1, 1, 1] if np.linalg.det(axes) > 0 else axes


def _to_flirt_mm(grid: Grid) -> Affine:
    scale = np.diag([*grid.voxel_size, 1.0])
    if np.linalg.det(grid.affine) > 0:
        scale[0] = [-scale[0, 0], 0, 0, (grid.shape[0] - 1) * scale[0, 0]]
    return scale @ np.linalg.inv(grid.affine)


def read_flirt_matrix(path: PathLike, source: Grid, reference: Grid) -> Affine:
    """Read a FLIRT matrix as the map from the source's world mm to the reference's."""
    matrix = read_numbers(path)
    if (
        matrix.shape != (4, 4)
        or not np.isfinite(matrix).all()
        or not np.allclose(matrix[3], [0, 0, 0, 1])
        or abs(np.linalg.det(matrix)) < 1e-6
    ):
        raise InputError(
            f"{path} is not a FLIRT matrix: that has four rows of four numbers, ends in "
            "0 0 0 1 and can be inverted. Give the file that flirt -omat wrote."
        )
    return np.linalg.inv(_to_flirt_mm(reference)) @ matrix @ _to_flirt_mm(source)
