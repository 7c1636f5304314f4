"""Operations on the values of an image, whatever its grid."""

import numpy as np
from numpy.typing import NDArray


def ramp(values: NDArray[np.floating], low: float, high: float) -> NDArray[np.float32]:
    """0 at `low` and beyond, rising to 1 at `high`."""
    return np.clip((values - float(low)) / float(high - low), 0, 1).astype(np.float32, copy=False)
