"""What a scan will need, estimated from its header."""

import math
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from ..inputs.participants import ScanInputs
from ..io.gradients import Gradients
from ..io.nifti import inspect_image
from ..orientation.bedpostx import inspect_bedpostx
from ..orientation.models import choose_model, work_per_voxel
from ..settings import FitSettings, Settings
from ..space.images import Grid

_BRAIN_MM3 = 1.6e6
_ANATOMY_SECONDS = 10
"""From a brain to its masks."""
_SHORT_THINNING = 10
_SHORT_BURN_IN = {1: 200, 2: 500, 3: 500}
"""By the number of fibres: further ones need time to shrink away."""


@dataclass(frozen=True)
class ScanSize:
    scan_gb: float
    field_gb: float
    fit_seconds: float
    """On one thread."""
    n_volumes: int
    model: str
    fit: FitSettings
    """With the chains that it will have."""

    @property
    def disk_gb(self) -> float:
        """Of work files and results: up to three copies of the scan, cut to the brain."""
        return 0.12 + self.scan_gb + self.field_gb

    def fit_threads(self, share: int, *, with_t1w: bool) -> int:
        """With no T1w, a short fit leaves a core to the anatomy's steps, which start with it."""
        is_short = self.fit_seconds < _ANATOMY_SECONDS * share
        return max(1, share - 1) if is_short and not with_t1w else share


def chains_of(settings: Settings, gradients: Gradients) -> FitSettings:
    model = choose_model(settings.fit, gradients)
    if not (settings.resolved().shortcuts.short_chains and model.model == "sticks"):
        return settings.fit
    return settings.fit.changed(burn_in=_SHORT_BURN_IN[model.fibres or 1], thinning=_SHORT_THINNING)


@lru_cache(maxsize=16)
def size_of(scan: ScanInputs, settings: Settings) -> ScanSize:
    with warnings.catch_warnings(action="ignore"):  # the step that reads the scan gives them
        if scan.bedpostx:
            fibres = inspect_bedpostx(scan.bedpostx)[1]
            grid, n_samples = inspect_image(fibres[0][0])
            samples_gb = _voxels_in_brain(grid) * n_samples * 4 / 2**30
            field_gb = 3 * len(fibres) * samples_gb
            return ScanSize(6 * samples_gb, field_gb, 0, n_samples, "bedpostx", settings.fit)
        headers = [part.inspect() for part in scan.parts]
    grid, gradients = headers[0][0], Gradients.joined([table for _, table in headers])
    fit, voxels = chains_of(settings, gradients), _voxels_in_brain(grid)
    model = choose_model(fit, gradients)
    return ScanSize(
        math.prod(grid.shape) * len(gradients) * 4 / 2**30,
        voxels * model.samples * (model.fibres or 1) * 6 / 2**30,
        2 + voxels * work_per_voxel(gradients, model),
        len(gradients),
        f"{model.model}, {model.fibres} fibre(s)",
        fit,
    )


def registration_needs(settings: Settings, n_threads: int = 1) -> dict[str, Any]:
    """ANTs takes ten times as long, and on one thread."""
    return {"seconds": 90} if settings.anatomy.registration == "ants" else {"threads": n_threads}


def _voxels_in_brain(grid: Grid) -> float:
    return min(_BRAIN_MM3 / grid.voxel_volume, math.prod(grid.shape))
