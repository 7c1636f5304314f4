"""What a model returns for a chunk of voxels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Draws:
    directions: NDArray[np.floating]
    """(voxels, samples, fibres, 3) unit vectors in world axes."""
    fractions: NDArray[np.floating]
    """(voxels, samples, fibres)."""
    maps: dict[str, NDArray[np.floating]]
    """The model's own summaries, one row for each voxel."""
