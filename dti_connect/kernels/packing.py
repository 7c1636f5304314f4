"""A unit vector in 32 bits: signed x, y and z of 11, 11 and 10 bits. Zero means no fibre.

The error is at most 0.07 degrees.
"""

import numpy as np
from numpy.typing import NDArray

_SCALE = np.array([1023, 1023, 511], np.float32)


def pack_directions(vectors: NDArray[np.floating]) -> NDArray[np.uint32]:
    """Pack unit or zero vectors (..., 3) into words (...)."""
    x, y, z = (np.rint(vectors[..., axis] * _SCALE[axis]).astype(np.int32) for axis in range(3))
    return ((x << 21) | ((y & 0x7FF) << 10) | (z & 0x3FF)).view(np.uint32)


def unpack_directions(words: NDArray[np.uint32]) -> NDArray[np.float32]:
    """Unpack words (...) into unit or zero vectors (..., 3)."""
    signed = words.view(np.int32)
    parts = np.stack([signed >> 21, (signed << 11) >> 21, (signed << 22) >> 22], axis=-1)
    vectors = parts.astype(np.float32) / _SCALE
    length = np.sqrt(np.einsum("...i,...i", vectors, vectors))
    return vectors / np.maximum(length, np.float32(1e-6))[..., None]
