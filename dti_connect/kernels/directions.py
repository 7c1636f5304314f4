"""Sum over the sampled directions of each voxel, with the kernels of `_directions.pyx`."""

import numpy as np
from numpy.typing import NDArray

from . import _directions


def as_floats(vectors: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return (..., 3) vectors in single or double precision, which are what the kernels take."""
    if vectors.shape[-1] != 3:
        raise ValueError("a direction has three components")
    return vectors if vectors.dtype == np.float32 else np.asarray(vectors, float)


def sum_dyadics(directions: NDArray[np.floating]) -> NDArray[np.float64]:
    """Return the sum of v v' over (voxels, samples, 3) vectors, as xx, xy, xz, yy, yz and zz."""
    out = np.empty((len(directions), 6))
    _directions.sum_dyadics(as_floats(directions), out)
    return out


def absolute_cosines(
    directions: NDArray[np.floating], axes: NDArray[np.floating]
) -> NDArray[np.float64]:
    """Return the absolute cosines between (voxels, samples, 3) vectors and (voxels, 3) axes."""
    if axes.shape != (len(directions), 3):
        raise ValueError("each voxel needs one axis")
    out = np.empty(directions.shape[:2])
    _directions.absolute_cosines(as_floats(directions), np.ascontiguousarray(axes, float), out)
    return out
