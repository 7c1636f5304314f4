import numpy as np
from numpy.typing import NDArray

def sample(
    signal: NDArray[np.float32],
    start: NDArray[np.float32],
    voxel_ids: NDArray[np.uint64],
    design: NDArray[np.float32],
    n_burn_in: int,
    thinning: int,
    seed: int,
    out: NDArray[np.float32],
) -> None: ...
