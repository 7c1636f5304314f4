import numpy as np
from numpy.typing import NDArray

_Volumes = NDArray[np.float32]

def multiply(
    fixed: _Volumes, moved: _Volumes, products: _Volumes, start: int, stop: int
) -> None: ...
def correlate(
    windows: _Volumes,
    means: _Volumes,
    noise: float,
    any_sign: bool,
    terms: _Volumes,
    scores: NDArray[np.float64],
    start: int,
    stop: int,
) -> None: ...
def push(
    fixed: _Volumes, moved: _Volumes, means: _Volumes, force: _Volumes, start: int, stop: int
) -> None: ...
