"""What a scan will need, estimated from its header."""

import math
import warnings
from dataclasses import dataclass

from ..dataset.inputs import ScanInputs
from ..orientation.sticks import choose_model, work_per_voxel
from ..settings import FitSettings

_BRAIN_MM3 = 1.6e6
_REGISTRATION_SECONDS = 90


@dataclass(frozen=True)
class ScanSize:
    scan_gb: float
    field_gb: float
    fit_seconds: float
    """On one thread."""

    def fit_threads(self, share: int) -> int:
        """A short fit leaves a core to the registration that runs beside it."""
        return max(1, share - (self.fit_seconds < _REGISTRATION_SECONDS * share))


def size_of(scan: ScanInputs, settings: FitSettings) -> ScanSize:
    with warnings.catch_warnings(action="ignore"):  # the step that reads the scan gives them
        grid, gradients = scan.files.inspect()
    model = choose_model(settings, gradients)
    voxels = min(_BRAIN_MM3 / grid.voxel_volume, math.prod(grid.shape))
    return ScanSize(
        math.prod(grid.shape) * len(gradients) * 4 / 2**30,
        voxels * model.samples * (model.fibres or 1) * 6 / 2**30,
        voxels * work_per_voxel(gradients, model),
    )
