"""Operations on the values of an image, whatever its grid."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def ramp(values: NDArray[np.floating], low: float, high: float) -> NDArray[np.float32]:
    """0 at `low` and beyond, rising to 1 at `high`."""
    rising = values - float(low)
    rising /= float(high - low)
    return np.clip(rising, 0, 1, out=rising).astype(np.float32, copy=False)


def finite(values: NDArray[Any]) -> NDArray[Any]:
    """Return values with 0 for any that is not finite in single precision.

    Integers, and single-precision values that are all finite, are returned without a copy.
    """
    if values.dtype.kind != "f":
        return values
    with np.errstate(over="ignore"):
        values = values.astype(np.float32, copy=False)
    is_finite = np.isfinite(values)
    return values if is_finite.all() else np.where(is_finite, values, np.float32(0))
