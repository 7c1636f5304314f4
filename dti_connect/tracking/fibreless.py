"""Terminate streamlines in white matter that has lost its fibres, such as a lesion.

The published tracker has no anisotropy threshold. It crosses a lesion by chance, and scatters the
streamlines of one pathway into the others, so that a lost connection can seem to grow.
"""

import numpy as np
from numpy.typing import NDArray

from ..orientation.field import OrientationField
from ..space.images import Image
from ..space.morphology import erode
from ..space.resampling import resample, smooth
from .probabilistic import FieldWithGaps
from .sample_chunks import voxel_chunks

_LEAST_RELATIVE_FRACTION = 0.25
"""A voxel is fibreless below this multiple of the deep white matter's median fibre fraction."""
_LEAST_DEPTH_MM = 2.0
_SMOOTHING_SIGMA_VOXELS = 0.6


def _total_fractions(fractions: NDArray[np.float16]) -> NDArray[np.float32]:
    """Return each voxel's mean volume fraction over the samples, summed over the fibres."""
    # Looking up each 16-bit float in a table of them all is quicker than NumPy's conversion.
    with np.errstate(invalid="ignore"):  # some of them are NaN
        as_float32 = np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)
    totals = np.empty(len(fractions), np.float32)
    for rows in voxel_chunks(fractions):
        chunk = as_float32.take(np.asarray(fractions[rows], np.float16).view(np.uint16))
        if chunk.shape[2] > 1:
            # NumPy is slow to sum across a short last axis, so the voxels are put last in memory.
            chunk = np.asfortranarray(chunk)
        totals[rows] = chunk.mean(axis=1).sum(axis=1)
    return totals


def without_fibreless_voxels(field: OrientationField, white: Image) -> OrientationField:
    """Hide from the tracker the deep white-matter voxels that have almost no fibres.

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
        The same orientations, marked so that probabilistic streamlines end in those voxels.
    """
    mask = field.mask
    voxel_mm = float(np.cbrt(mask.grid.voxel_volume))
    white_matter = mask.with_data(mask.data & (resample(white, mask.grid).data > 0.5))
    is_deep = erode(white_matter, max(voxel_mm, _LEAST_DEPTH_MM)).data[mask.data]
    if not is_deep.any():
        return field
    fraction_map = mask.filled(_total_fractions(field.fractions))
    fractions = smooth(fraction_map, _SMOOTHING_SIGMA_VOXELS * voxel_mm).data[mask.data]
    threshold = _LEAST_RELATIVE_FRACTION * np.median(fractions[is_deep])
    is_fibreless = is_deep & (fractions < threshold)
    return FieldWithGaps(**vars(field) | {"is_fibreless": is_fibreless})
