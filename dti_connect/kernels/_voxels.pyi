import numpy as np
from numpy.typing import NDArray

def sample(
    volumes: NDArray[np.float32],
    to_voxels: NDArray[np.float64],
    offsets: NDArray[np.float32] | None,
    lattice: tuple[int, ...] | None,
    order: int,
    extend: bool,
    out: NDArray[np.float32],
    start: int,
    stop: int,
) -> None: ...
def filter_planes(
    volumes: NDArray[np.float32],
    along_x: NDArray[np.float32],
    along_y: NDArray[np.float32],
    along_z: NDArray[np.float32],
    least: bool,
    out: NDArray[np.float32],
    start: int,
    stop: int,
) -> None: ...
