"""Read and write the affine transforms and displacement fields of ITK and ANTs.

ITK's coordinates are LPS, and are converted to and from RAS+ here. A transform that BIDS calls
``from-A_to-B`` resamples an image from A to B, so it maps B's points to A.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..space.images import Affine, apply_affine
from ..space.transforms import PointMap, Warp
from .files import PathLike, write_text
from .nifti import is_image_name, load_image, save_image
from .text import read_text

_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_LPS_SIGNS = np.array([-1, -1, 1], np.float32)


def write_warp(warp: Warp, path: PathLike) -> Path:
    """Write a warp as an ITK displacement field: a 5D NIfTI image of LPS vectors in mm."""
    displacement = warp.displacement
    return save_image(
        displacement.with_data(displacement.data[:, :, :, None] * _LPS_SIGNS), path, intent="vector"
    )


def read_warp(path: PathLike) -> Warp:
    """Read an ITK displacement field as a warp in world RAS+ mm."""
    displacement = load_image(path)
    if displacement.data.shape[3:] != (3,):
        raise InputError(f"{path} is not an ITK displacement field, which has three components.")
    np.multiply(displacement.data, _LPS_SIGNS, out=displacement.data)
    return Warp(displacement)


def affine_from_itk(parameters: NDArray[np.floating], centre: NDArray[np.floating]) -> Affine:
    """Return the 4 x 4 RAS+ affine for ITK's 12 parameters and its centre of rotation."""
    matrix = np.eye(4)
    matrix[:3, :3] = np.reshape(parameters[:9], (3, 3))
    matrix[:3, 3] = parameters[9:] + centre - matrix[:3, :3] @ centre
    return _LPS @ matrix @ _LPS


def write_affine(
    affine: Affine, path: PathLike, centre: NDArray[np.floating] | None = None
) -> Path:
    """Write an affine in ITK's text format, with `centre` as its centre of rotation."""
    matrix = _LPS @ affine @ _LPS
    pivot = np.zeros(3) if centre is None else centre * _LPS_SIGNS
    shift = matrix[:3, 3] - pivot + matrix[:3, :3] @ pivot
    return write_text(
        path,
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {' '.join(str(float(x)) for x in [*matrix[:3, :3].ravel(), *shift])}\n"
        f"FixedParameters: {' '.join(str(float(x)) for x in pivot)}\n",
    )


def _checked_affine(values: Sequence[NDArray[np.floating]], path: PathLike) -> Affine:
    """Return the affine for a file's parameters and centre, if they form an invertible one."""
    if [len(row) for row in values] == [12, 3] and np.isfinite(np.concatenate(values)).all():
        affine = affine_from_itk(*values)
        if abs(np.linalg.det(affine)) > 1e-6:
            return affine
    raise InputError(
        f"{path} is not a three-dimensional ITK affine transform. Convert it to one: "
        "antsApplyTransforms -r SCAN -t FILE -o Linear[affine.mat]"
    )


def read_affine(path: PathLike) -> Affine:
    """Read ITK's text format as a 4 x 4 affine in world RAS+ mm."""
    lines = re.findall(r"^[ \t]*(?:Fixed)?Parameters:(.*)$", read_text(path), re.MULTILINE)
    try:
        values = [np.array(line.split(), float) for line in lines]
    except ValueError:
        values = []
    return _checked_affine(values, path)


def read_binary_affine(path: PathLike) -> Affine:
    """Read ANTs's binary ``.mat`` (MATLAB's format 4) as a 4 x 4 affine in world RAS+ mm."""
    from scipy.io import loadmat

    try:
        arrays = loadmat(path)
    except (ValueError, TypeError, OSError):
        arrays = {}
    names = sorted(name for name in arrays if name == "fixed" or "Transform" in name)
    return _checked_affine([arrays[name].ravel().astype(float) for name in names], path)


def read_transform(path: PathLike) -> PointMap:
    """Read an ITK displacement field or text affine as a function that maps world points."""
    if is_image_name(path):
        return read_warp(path)
    affine = read_affine(path)
    return lambda points: apply_affine(affine, points)
