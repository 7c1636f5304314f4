"""Mask the brain in a diffusion scan."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..anatomy.bias import estimate_bias
from ..errors import InputError
from ..io.gradients import Gradients
from ..io.scans import Scan, ScanFiles, read_measured_volumes
from ..space.images import Image
from ..space.morphology import close, dilate, erode, fill_holes, largest_component, otsu_threshold
from ..space.resampling import resample, smooth

_BRIDGE_MM = 4.5
"""Half the width of the bridges to scalp, eyes and neck that are cut."""


def _mean_weighted(volumes: Iterable[Image], gradients: Gradients) -> Image:
    if gradients.unweighted.all():
        raise InputError("A brain is masked in diffusion-weighted volumes, and there are none.")
    total: Any = 0
    for volume, unweighted in zip(volumes, gradients.unweighted, strict=True):
        if not unweighted:
            total += np.nan_to_num(volume.data.astype(np.float32), copy=False, posinf=0, neginf=0)
    return volume.with_data(total / np.float32(np.sum(~gradients.unweighted)))


def _main_body(bright: Image) -> Image:
    core = largest_component(erode(fill_holes(bright), _BRIDGE_MM))
    if core.data.sum() < 100:
        raise InputError(
            "No brain can be found in the diffusion-weighted volumes. Look at them in a viewer, "
            "and check that the b-values belong to this image."
        )
    return bright.with_data(bright.data & dilate(core, _BRIDGE_MM + 2).data)


def _mask_in(weighted: Image) -> Image:
    """Mask the brain, ventricles included, on the grid of the weighted volumes' mean.

    Weighted volumes show brain and little else. Their mean is corrected for the coil's bias
    *before* the threshold, or a dark centre would cut the thalamus out.
    """
    mean = smooth(weighted, 1.0).canonical()
    # The root lessens the coil's bright rim, which would otherwise set the threshold.
    root = np.sqrt(np.maximum(mean.data, 0))
    body = _main_body(mean.with_data(root > otsu_threshold(root)))
    mean, body = (image.cropped(dilate(body, 30).data) for image in (mean, body))
    corrected = mean
    # Each round lifts more of the dark centre over the threshold, for the next to learn from.
    for _ in range(3):
        corrected = mean.with_data(corrected.data / estimate_bias(corrected, body).data)
        threshold = otsu_threshold(corrected.data[dilate(body, 15).data])
        body = _main_body(mean.with_data(corrected.data > 0.85 * threshold))
    return resample(fill_holes(close(body, 8)), weighted.grid, order=0)


def mask_brain(scan: Scan) -> Image:
    volumes = (scan.image.with_data(data) for data in np.moveaxis(scan.image.data, 3, 0))
    return _mask_in(_mean_weighted(volumes, scan.gradients))


def weighted_brain(files: ScanFiles) -> Image:
    """The weighted volumes' mean: positive in the brain, zero outside. It holds one at a time."""
    gradients = files.inspect()[1]
    mean = _mean_weighted(read_measured_volumes(files), gradients[~gradients.derived])
    return mean.with_data(np.maximum(mean.data, 1e-6) * _mask_in(mean).data)
