"""Convert FSL's conventions to world axes: bvecs, FLIRT matrices and FNIRT displacement fields."""

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..space.images import Affine, Grid, apply_affine, rotation_of
from ..space.transforms import PointMap, Warp
from .files import PathLike
from .nifti import load_image
from .text import read_numbers


def fsl_axes(affine: Affine) -> NDArray[np.float64]:
    """Return the orthogonal 3 x 3 matrix from FSL's frame for directions to world axes.

    That frame, which BIDS's .bvec files share, is the voxel axes, with x negated when the affine's
    determinant is positive.
    """
    axes = rotation_of(affine)
    return axes * [-1, 1, 1] if np.linalg.det(axes) > 0 else axes


def _to_flirt_mm(grid: Grid) -> Affine:
    """Return the affine from world mm to FLIRT's coordinates, which are voxels scaled to mm."""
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


def _holds_absolute_positions(values: NDArray[np.float64], positions: NDArray[np.float64]) -> bool:
    """Return whether an FSL warp holds absolute positions, and not displacements from `positions`.

    No file says which. So an affine is fitted to the middle of the image under each reading, and
    the reading that stretches the brain less is taken.
    """
    middle = tuple(slice(n // 4, n - n // 4, 2) for n in positions.shape[:3])
    design = np.insert(positions[middle].reshape(-1, 3), 3, 1, axis=1)
    slope = np.linalg.lstsq(design, values[middle].reshape(-1, 3), rcond=None)[0][:3]
    stretches = np.linalg.svd([slope, slope + np.eye(3)], compute_uv=False)
    if_absolute, if_relative = np.abs(np.log(stretches + 1e-9)).sum(axis=1)
    return bool(if_absolute < if_relative)


def read_fnirt_field(path: PathLike, source: Grid, reference: Grid) -> PointMap:
    """Read a FNIRT displacement field as the map from the reference's world mm to the source's.

    That is the direction needed to resample the source. The file lies on the reference's grid, and
    holds either the source's FLIRT coordinates or their difference from the reference's.
    """
    image = load_image(path)
    if not image.grid.matches(reference):
        cure = "Join it with the transform to the scan: convertwarp --ref=SCAN"
        if image.grid.matches(source):
            cure = (
                "It lies on the masks' grid, so goes the other way. Invert it: invwarp --ref=SCAN"
            )
        raise InputError(
            f"{path} is read as an FSL displacement field, but is not on the scan's grid. {cure}."
        )
    values = np.nan_to_num(image.data, posinf=0, neginf=0).astype(float)
    reference_mm = apply_affine(_to_flirt_mm(image.grid), image.grid.points().astype(float))
    source_mm = values if _holds_absolute_positions(values, reference_mm) else reference_mm + values
    return Warp.through(image.grid, apply_affine(np.linalg.inv(_to_flirt_mm(source)), source_mm))
