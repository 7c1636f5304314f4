import numpy as np
from numpy.typing import NDArray

from .weight_tables import WeightTables

def sample(
    signal: NDArray[np.float32],
    start: NDArray[np.float32],
    voxel_ids: NDArray[np.uint64],
    q: NDArray[np.float32],
    b: NDArray[np.float32],
    gamma: bool,
    tables: WeightTables,
    n_burn_in: int,
    seed: int,
    samples: NDArray[np.float32],
) -> None: ...
