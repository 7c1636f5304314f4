"""Terminate streamlines in white matter that has lost its fibres, such as a lesion.

The published tracker has no anisotropy threshold. It crosses a lesion by chance, and scatters the
streamlines of one pathway into the others, so that a lost connection can seem to grow.
"""

from dataclasses import replace

import numpy as np

from ..orientation.field import OrientationField
from ..space.images import Image
from ..space.morphology import erode
from ..space.resampling import resample, smooth

_LEAST_RELATIVE_FRACTION = 0.25
"""A voxel is fibreless below this multiple of the deep white matter's median fibre fraction."""
_LEAST_DEPTH_MM = 2.0
_SMOOTHING_SIGMA_VOXELS = 0.6


def without_fibreless_voxels(field: OrientationField, white: Image) -> OrientationField:
    """Remove the fibre orientations of deep white-matter voxels that have almost no fibres.

    Voxels at the edge of the white matter are left alone, because there a slight misregistration
    would pass for damage.

    Parameters
    ----------
    field : OrientationField
        The sampled fibre orientations and their volume fractions.
    white : Image
        The white-matter mask, in the field's world space and on any grid.

    Returns
    -------
    OrientationField
        The field with no directions in those voxels, so that streamlines end there.
    """
    mask = field.mask
    voxel_mm = float(np.cbrt(mask.grid.voxel_volume))
    white_matter = mask.with_data(mask.data & (resample(white, mask.grid).data > 0.5))
    is_deep = erode(white_matter, max(voxel_mm, _LEAST_DEPTH_MM)).data[mask.data]
    if not is_deep.any():
        return field
    fraction_map = mask.filled(field.fractions.mean(axis=1, dtype=np.float32).sum(axis=1))
    fractions = smooth(fraction_map, _SMOOTHING_SIGMA_VOXELS * voxel_mm).data[mask.data]
    threshold = _LEAST_RELATIVE_FRACTION * np.median(fractions[is_deep])
    is_fibreless = is_deep & (fractions < threshold)
    return replace(field, directions=field.directions * ~is_fibreless[:, None, None])
