"""Measure how much of each target and seed lies outside a scan's field of view."""

from collections.abc import Sequence

import numpy as np

from ..errors import warn
from ..space.images import Grid, Image
from ..wording import listed

_SHARE_TO_WARN_OF = 0.05


def measure_coverage(regions: Image, names: Sequence[str], scan: Grid) -> dict[str, float]:
    """Return the share of each region that the field of view cuts off, and warn from 5% upwards.

    Parameters
    ----------
    regions : Image
        A label image in the scan's world space, with regions numbered from 1.
    names : sequence of str
        The name of each region.
    scan : Grid
        The grid of the diffusion scan.

    Returns
    -------
    dict
        The share, from 0 to 1, by name. Regions that are fully covered are left out.
    """
    is_outside = scan.leaves_out(regions.true_points())
    labels = regions.data[regions.data != 0]
    n_outside = np.bincount(labels, weights=is_outside, minlength=len(names) + 1)
    n_voxels = np.bincount(labels, minlength=len(names) + 1)
    shares = n_outside / np.maximum(n_voxels, 1)
    cut_off = {name: round(float(share), 3) for name, share in zip(names, shares[1:], strict=True)}
    large = [
        f"{share:.0%} of {name}" for name, share in cut_off.items() if share >= _SHARE_TO_WARN_OF
    ]
    if large:
        warn(
            f"The field of view cuts off {listed(large)}. The corresponding parcels may be too "
            "small."
        )
    return {name: share for name, share in cut_off.items() if share}
