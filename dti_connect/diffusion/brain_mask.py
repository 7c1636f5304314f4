"""Mask the brain in a diffusion scan."""

import numpy as np

from ..anatomy.bias import estimate_bias
from ..errors import InputError
from ..io.scans import Scan
from ..space.images import Image
from ..space.morphology import close, dilate, erode, fill_holes, largest_component, otsu_threshold
from ..space.resampling import resample, smooth

_BRIDGE_MM = 4.5
"""Half the width of the bridges to scalp, eyes and neck that are cut."""


def mean_volume(scan: Scan, volumes: np.ndarray) -> Image:
    total = np.zeros(scan.image.grid.shape, np.float32, order="F")
    for index in np.flatnonzero(volumes):
        total += np.nan_to_num(scan.image.data[..., index], posinf=0, neginf=0)
    return scan.image.with_data(total / np.float32(volumes.sum()))


def _main_body(bright: Image) -> Image:
    core = largest_component(erode(fill_holes(bright), _BRIDGE_MM))
    if core.data.sum() < 100:
        raise InputError(
            "No brain can be found in the diffusion-weighted volumes. Look at them in a viewer, "
            "and check that the b-values belong to this image."
        )
    return bright.with_data(bright.data & dilate(core, _BRIDGE_MM + 2).data)


def mask_brain(scan: Scan) -> Image:
    """Mask the brain, ventricles included, on the scan's grid.

    Weighted volumes show brain and little else. Their mean is corrected for the coil's bias
    *before* the threshold, or a dark centre would cut the thalamus out.
    """
    mean = smooth(mean_volume(scan, ~scan.gradients.unweighted), 1.0).canonical()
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
    return resample(fill_holes(close(body, 8)), scan.image.grid, order=0)


def weighted_brain(scan: Scan) -> Image:
    """The mean of the weighted volumes, zero outside the brain."""
    mean = mean_volume(scan, ~scan.gradients.unweighted)
    return mean.with_data(np.maximum(mean.data, 1e-6) * mask_brain(scan).data)
