import numpy as np
from numpy.typing import NDArray

class Tracker:
    def __init__(
        self,
        offsets: NDArray[np.uint32],
        directions: NDArray[np.uint32],
        draws: int,
        step: NDArray[np.float32],
        min_cosine: float,
        max_steps: int,
        loop_check: bool,
        regions: NDArray[np.uint16],
        regions_shape: tuple[int, ...],
        to_masks: NDArray[np.float32],
        effects: NDArray[np.uint8],
        mark_starts: NDArray[np.int32],
        region_marks: NDArray[np.int32],
        n_targets: int,
        n_waypoints: int,
        paths: NDArray[np.uint64] | None,
        path_cells: NDArray[np.uint32] | None,
        weigh_paths: bool,
        record: bool,
    ) -> None: ...
    def run(
        self,
        seeds: NDArray[np.float32],
        seed_ids: NDArray[np.uint64],
        jitter: NDArray[np.float32] | None,
        seed: int,
        per_seed: int,
        skip: int,
        total: int,
        counts: NDArray[np.uint64],
        steps: NDArray[np.uint64],
        reached: NDArray[np.uint64],
        kept: NDArray[np.uint64],
        points: NDArray[np.float32] | None,
        n_points: NDArray[np.int32] | None,
    ) -> int: ...
