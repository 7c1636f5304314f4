import numpy as np
from numpy.typing import NDArray

def mark_holes(mask: NDArray[np.uint8], holes: NDArray[np.uint8]) -> None: ...
