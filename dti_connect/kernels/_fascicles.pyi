import numpy as np
from numpy.typing import NDArray

class Plate:
    def __init__(
        self,
        neighbours: NDArray[np.int32],
        to_link: NDArray[np.float64],
        between: NDArray[np.float64],
        barred: NDArray[np.float64],
        nearness: NDArray[np.float64],
        tensors: NDArray[np.float64],
        largest: NDArray[np.float64],
        quadratic: NDArray[np.float64],
        alpha: float,
        state: NDArray[np.uint8],
    ) -> None: ...
    def sweep(self, start: int, stop: int) -> int: ...
    def energy(self) -> float: ...

def best_neighbours(
    neighbours: NDArray[np.int32],
    links: NDArray[np.float64],
    nearness: NDArray[np.float64],
    directions: NDArray[np.float64],
    min_cosine: float,
    best: NDArray[np.int8],
    bends: NDArray[np.float64],
    has_cone: NDArray[np.uint8],
) -> None: ...
def propagate(
    neighbours: NDArray[np.int32],
    linked: NDArray[np.uint32],
    queue: NDArray[np.int32],
    length: int,
    queued: NDArray[np.uint8],
    reached: NDArray[np.uint8],
) -> None: ...
