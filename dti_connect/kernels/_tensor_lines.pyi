import numpy as np
from numpy.typing import NDArray

def principal_directions(tensors: NDArray[np.float64], out: NDArray[np.float64]) -> None: ...
def follow(
    rows: NDArray[np.int32],
    tensors: NDArray[np.float64],
    axes: NDArray[np.float64],
    step: NDArray[np.float64],
    min_cosine: float,
    starts: NDArray[np.float64],
    headings: NDArray[np.float64],
    points: NDArray[np.float64],
    lengths: NDArray[np.int32],
) -> None: ...
