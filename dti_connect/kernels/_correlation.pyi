import numpy as np
from numpy.typing import NDArray

_Volumes = NDArray[np.float32]

def weighted_products(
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
def similarity_gradient(
    fixed: _Volumes, moved: _Volumes, means: _Volumes, gradient: _Volumes, start: int, stop: int
) -> None: ...
