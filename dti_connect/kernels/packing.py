"""Pack a sample of a fibre: its direction into 32 bits, and its volume fraction into 16.

A direction is signed x, y and z of 11, 11 and 10 bits, with an error of at most 0.07 degrees. Zero
means that there is no fibre.
"""

import numpy as np
from numpy.typing import NDArray

from . import _directions
from .directions import as_floats

_SCALE = np.array([1023, 1023, 511], np.float32)


def pack_directions(vectors: NDArray[np.floating]) -> NDArray[np.uint32]:
    """Pack (..., 3) unit or zero vectors into one 32-bit integer each."""
    packed = np.empty(vectors.shape[:-1], np.uint32)
    _directions.pack(as_floats(vectors).reshape(-1, 3), packed.reshape(-1))
    return packed


def unpack_directions(packed: NDArray[np.uint32]) -> NDArray[np.float32]:
    """Return the (..., 3) unit or zero vectors that `pack_directions` packed."""
    signed = packed.view(np.int32)
    components = np.stack([signed >> 21, (signed << 11) >> 21, (signed << 22) >> 22], axis=-1)
    vectors = components.astype(np.float32) / _SCALE
    length = np.sqrt(np.einsum("...i,...i", vectors, vectors))
    return vectors / np.maximum(length, np.float32(1e-6))[..., None]


def pack_fractions(fractions: NDArray[np.floating]) -> NDArray[np.float16]:
    """Return volume fractions, between 0 and 1, rounded to half precision."""
    # NumPy is many times slower for a number that underflows, as that of a vanished stick does.
    # Adding and subtracting a half does the same rounding beforehand.
    half = np.float32(0.5)
    tiny = fractions.astype(np.float32) + half - half
    return np.where(fractions < np.finfo(np.float16).tiny, tiny, fractions).astype(np.float16)
