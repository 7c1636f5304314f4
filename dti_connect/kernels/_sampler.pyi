import numpy as np
from numpy.typing import NDArray

def sample(
    signal: NDArray[np.float32],
    start: NDArray[np.float32],
    voxel_ids: NDArray[np.uint64],
    q: NDArray[np.float32],
    shell_b: NDArray[np.float32],
    shell: NDArray[np.int32],
    gamma: bool,
    n_burn_in: int,
    thinning: int,
    seed: int,
    samples: NDArray[np.float32],
) -> None: ...
