"""Estimates, from a scan's headers, of the memory, time and disk space that it will need."""

import math
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from ..inputs.participants import ScanInputs
from ..io.gradients import Gradients
from ..io.nifti import inspect_image
from ..orientation.bedpostx import inspect_bedpostx
from ..orientation.models import choose_model, seconds_per_voxel, uses_collapsed_sampler
from ..settings import Settings
from ..space.images import Grid
from ..wording import counted

_BRAIN_MM3 = 1.6e6
"""The volume that a brain mask is assumed to have."""
# How long the anatomical steps usually go on for, once the scan is ready to be fitted. Without a
# T1w they need the corrected scan too, and so have only just begun.
_ANATOMY_SECONDS_WITH_T1W = 3
_ANATOMY_SECONDS_WITHOUT_T1W = 8
_ANTS_SECONDS = 90
_GB = 2**30
_FLOAT_BYTES = 4
_FIBRE_SAMPLE_BYTES = 6
"""The size of one sample of one fibre: a packed direction and a volume fraction."""


@dataclass(frozen=True)
class ScanSize:
    """The estimated size of a scan and of its fit."""

    scan_gb: float
    """The memory that the scan takes."""
    field_gb: float
    """The memory that its fibre orientations take."""
    fit_seconds: float
    """The time that the fit takes on one thread."""
    n_volumes: int
    model: str
    """A short description of the model that will be fitted."""

    @property
    def disk_gb(self) -> float:
        """The disk space of work files and results, with up to three cropped copies of the scan."""
        return 0.12 + 2 * self.scan_gb + self.field_gb

    def fit_threads(self, available: int, *, with_t1w: bool) -> int:
        """Return how many of the scan's `available` threads its fit should take.

        The fit leaves one thread to the anatomical steps, if that costs less than waiting for them.
        """
        if available == 1:
            return 1
        delay = self.fit_seconds / (available - 1) - self.fit_seconds / available
        wait = _ANATOMY_SECONDS_WITH_T1W if with_t1w else _ANATOMY_SECONDS_WITHOUT_T1W
        return available - 1 if delay < wait else available


@lru_cache(maxsize=16)
def estimate_scan_size(scan: ScanInputs, settings: Settings) -> ScanSize:
    """Estimate the size of a scan and of its fit, without reading any voxels."""
    # Any warnings are given later, by the step that reads the scan.
    with warnings.catch_warnings(action="ignore"):
        if scan.bedpostx:
            return _size_of_bedpostx(scan.bedpostx, settings)
        headers = [part.inspect() for part in scan.parts]
    grid, _ = headers[0]
    gradients = Gradients.joined([table for _, table in headers])
    model = choose_model(settings.fit, gradients)
    voxel_seconds = seconds_per_voxel(gradients, model, collapsed=uses_collapsed_sampler(settings))
    n_voxels = _voxels_in_brain(grid)
    n_fibres = model.fibres or 1
    return ScanSize(
        scan_gb=math.prod(grid.shape) * len(gradients) * _FLOAT_BYTES / _GB,
        field_gb=n_voxels * model.samples * n_fibres * _FIBRE_SAMPLE_BYTES / _GB,
        fit_seconds=2 + n_voxels * voxel_seconds,
        n_volumes=len(gradients),
        model=f"{model.model}, {counted(n_fibres, 'fibre')}",
    )


def _size_of_bedpostx(folder: Path, settings: Settings) -> ScanSize:
    """Estimate the size of a bedpostx folder, which has three images of samples for each fibre."""
    _, files_by_fibre = inspect_bedpostx(folder)
    grid, n_samples = inspect_image(files_by_fibre[0][0])
    image_gb = _voxels_in_brain(grid) * n_samples * _FLOAT_BYTES / _GB
    return ScanSize(
        scan_gb=6 * image_gb,
        # Unlike our own fits, these images are read whole before they are packed.
        field_gb=(3 + 3 * len(files_by_fibre)) * image_gb,
        fit_seconds=0,
        n_volumes=n_samples,
        model="bedpostx",
    )


def registration_needs(settings: Settings, n_threads: int = 1) -> dict[str, Any]:
    """Return the time or the threads of a non-linear registration, as arguments of `job_node`.

    ANTs takes ten times as long as the built-in method, and runs on one thread.
    """
    if settings.anatomy.registration == "ants":
        return {"seconds": _ANTS_SECONDS}
    return {"threads": n_threads}


def _voxels_in_brain(grid: Grid) -> float:
    return min(_BRAIN_MM3 / grid.voxel_volume, math.prod(grid.shape))
