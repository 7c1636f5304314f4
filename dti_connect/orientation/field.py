"""What every source of directions produces, and the tracker consumes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..space.images import Image


@dataclass(frozen=True, eq=False)
class OrientationField:
    """Samples of the fibre directions in each voxel of a mask.

    Only `mask`, `map`, and the names in `maps` are public; the arrays are laid out for the
    tracker and may change.
    """

    mask: Image
    directions: NDArray[np.uint32]
    """(voxels, samples, fibres) packed, in world axes. Rows follow ``mask.data`` in C order."""
    fractions: NDArray[np.float16]
    """(voxels, samples, fibres) each fibre's share of the signal."""
    maps: dict[str, NDArray[np.float32]] = field(default_factory=dict)
    """Summaries, with one row for each voxel."""
    description: dict[str, Any] = field(default_factory=dict)
    """How the field was made, as JSON values."""

    def map(self, name: str) -> Image:
        """One of `maps` as an image, such as ``direction1``, ``fraction1`` or ``cone1``."""
        return self.mask.filled(self.maps[name])
