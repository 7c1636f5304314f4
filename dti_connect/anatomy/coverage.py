"""How much of each zone a scan's field of view leaves out."""

from collections.abc import Sequence

import numpy as np

from ..errors import warn
from ..space.images import Grid, Image

_WORTH_A_WARNING = 0.05


def measure_coverage(regions: Image, names: Sequence[str], scan: Grid) -> dict[str, float]:
    """The share of each region, numbered from 1, outside the scan. Large shares are warned of."""
    outside = scan.leaves_out(regions.true_points())
    labels, size = regions.data[regions.data != 0], len(names) + 1
    shares = np.bincount(labels, outside, size) / np.maximum(np.bincount(labels, None, size), 1)
    cut = {name: round(float(share), 3) for name, share in zip(names, shares[1:], strict=True)}
    if large := [
        f"{share:.0%} of {name}" for name, share in cut.items() if share >= _WORTH_A_WARNING
    ]:
        warn(f"The field of view cuts off {', '.join(large)}. Their parcels may be too small.")
    return {name: share for name, share in cut.items() if share}
