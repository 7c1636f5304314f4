import numpy as np
from numpy.typing import NDArray

def fit(
    signal: NDArray[np.float64], bvecs: NDArray[np.float64], parameters: NDArray[np.float64]
) -> None: ...
