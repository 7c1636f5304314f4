"""Join the parts of a scan that was acquired in several runs."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..io.gradients import Gradients
from ..io.images import Image
from ..io.resampling import resample
from ..io.scans import Scan, ScanFiles, read_scan, require_fittable
from .brain_mask import mean_volume

_MARGIN_VOXELS = 6


def read_joined(parts: Sequence[ScanFiles], mask: Image) -> tuple[Scan, Image]:
    """Read a scan's parts onto the first one's grid, cropped to `mask`, and return that too.

    Each part is scaled to the first one's brightness at b=0.
    """
    headers = [part.inspect() for part in parts]
    gradients = Gradients.joined([table[~table.derived] for _, table in headers])
    require_fittable(gradients, parts[0].dwi)
    mask = resample(mask, headers[0][0], order=0)
    if not mask.data.any():
        raise InputError(f"The brain mask of {parts[0].dwi} is empty, or lies elsewhere. Check it.")
    mask = mask.cropped(mask.data, _MARGIN_VOXELS)
    data = np.empty((*mask.grid.shape, len(gradients)), np.float32, order="F")
    position, reference = 0, None
    for part in map(read_scan, parts):
        gain = 1.0
        if part.gradients.unweighted.any():
            b0 = resample(mean_volume(part, part.gradients.unweighted), mask.grid)
            level = float(np.median(b0.data[mask.data]))
            reference = reference or level
            gain = reference / level if level > 0 else 1.0
        for index in range(len(part.gradients)):
            volume = part.image.with_data(
                np.nan_to_num(part.image.data[..., index], posinf=0, neginf=0)
            )
            data[..., position] = gain * resample(volume, mask.grid, order=3).data
            position += 1
    return Scan(mask.with_data(data), gradients), mask
