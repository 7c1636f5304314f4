"""Join (concatenate) the parts of a scan that was acquired in several runs."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..io.gradients import Gradients
from ..io.scans import Scan, ScanFiles, read_measured_volumes, require_fittable
from ..parallel import map_chunks
from ..space.images import Image
from ..space.intensities import finite
from ..space.resampling import resample

MARGIN_VOXELS = 6
"""The margin that is kept on each side of the brain when a scan is cropped."""


def read_joined(
    parts: Sequence[ScanFiles], mask: Image, margin: int = MARGIN_VOXELS, n_threads: int = 1
) -> tuple[Scan, Image]:
    """Read the parts of a scan as one image on the first part's grid, cropped to the brain.

    Each part is scaled so that its b=0 volumes are as bright as those of the first part.

    Parameters
    ----------
    parts : sequence of ScanFiles
        The image and gradient files of each run, in the order in which to join them.
    mask : Image
        The (x, y, z) boolean brain mask, on any grid.
    margin : int
        How many voxels to keep on each side of the mask.
    n_threads : int
        The number of threads. It does not change the result.

    Returns
    -------
    scan : Scan
        The (x, y, z, volumes) float32 image and its gradients, without any derived volumes.
    mask : Image
        The brain mask on the grid of that image.
    """
    grids, tables = zip(*(part.inspect_measured() for part in parts), strict=True)
    gradients = Gradients.joined(tables)
    require_fittable(gradients, parts[0].dwi)
    mask = resample(mask, grids[0], order=0)
    if not mask.data.any():
        raise InputError(
            f"The brain mask of {parts[0].dwi} is empty, or lies outside that image. Look at the "
            "two together in a viewer."
        )
    mask = mask.cropped(mask.data, margin)

    data = np.empty((*mask.grid.shape, len(gradients)), np.float32, order="F")

    def store(numbered: tuple[int, Image]) -> None:
        index, volume = numbered
        data[..., index] = resample(volume.with_data(finite(volume.data)), mask.grid, order=3).data

    end = 0
    reference_brightness = 0.0
    for part, table in zip(parts, tables, strict=True):
        start = end
        end += len(table)
        list(map_chunks(store, enumerate(read_measured_volumes(part), start), n_threads))
        b0_volumes = start + np.flatnonzero(gradients.unweighted[start:end])
        b0_medians = [np.median(data[..., index][mask.data]) for index in b0_volumes]
        if not b0_medians:
            continue
        brightness = np.mean(b0_medians)
        if not reference_brightness:
            reference_brightness = float(brightness)
        elif brightness > 0:
            data[..., start:end] *= np.float32(reference_brightness / brightness)
    return Scan(mask.with_data(data), gradients), mask
