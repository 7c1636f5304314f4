"""The regularised direction map of Poupon et al. 1999."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray

from ..diffusion.tensor import Tensors, fit_tensors
from ..errors import InputError
from ..io.scans import Scan
from ..kernels.fascicles import Lattice
from ..parallel import slices
from ..space.images import Image
from ..space.morphology import dilate
from ..space.resampling import resample

_WHITE_FA = 0.25
_MAX_SWEEPS = 100
_SITES_AT_A_TIME = 20_000  # Ctrl-C is heard in between


@cache
def sphere_axes() -> NDArray[np.float64]:
    """(81, 3): one of each opposite pair of the 162 corners of a twice divided icosahedron."""
    golden = (1 + np.sqrt(5)) / 2
    points = np.array(
        [np.roll([0, a, b * golden], k) for a, b in product((1, -1), repeat=2) for k in range(3)]
    )
    for longest_edge in (70, 40):
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        near = np.cos(np.radians(longest_edge))
        points = np.vstack([points, [a + b for a, b in combinations(points, 2) if a @ b > near]])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points[points @ [0.01, 0.1, 1] > 0]


@dataclass(frozen=True)
class TensorImage:
    """The least-squares tensors in a mask, whose axes are nearest to RAS however the scan's lie."""

    mask: Image
    tensors: Tensors

    @classmethod
    def fit(cls, scan: Scan, mask: Image) -> "TensorImage":
        mask = mask.canonical()
        signal = scan.image.canonical().data[mask.data]
        parts = [fit_tensors(signal[rows], scan.gradients) for rows in slices(len(signal), 50_000)]
        return cls(
            mask,
            Tensors(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True))),
        )

    def in_white_matter(self, white_matter: Image | None) -> "TensorImage":
        """The part in the white matter, dilated by a voxel. By default that is found by FA."""
        if white_matter is None:
            white = self.mask.filled(self.tensors.fractional_anisotropy > _WHITE_FA)
        else:
            shares = resample(white_matter.with_data(white_matter.data != 0), self.mask.grid)
            white = shares.with_data(shares.data >= 0.5)
        if not (white.data & self.mask.data).any():
            raise InputError(
                "No white matter lies in the scan's mask. Give a mask of it, in the scan's world "
                "space, as --white-matter."
            )
        inside = dilate(white, 1.01 * white.grid.voxel_size.max()).data & self.mask.data
        rows = inside[self.mask.data]
        return TensorImage(
            white.with_data(inside), Tensors(*(part[rows] for part in vars(self.tensors).values()))
        )


def regularise(image: TensorImage, alpha: float) -> tuple[NDArray[np.float64], list[float]]:
    """Minimise the energy by iterated conditional modes, from the principal directions.

    Returns the directions (voxels, 3), and the energy before the first sweep and after each.
    """
    axes, tensors = sphere_axes(), image.tensors
    lattice = Lattice(image.mask.data, image.mask.affine)
    state = np.abs(tensors.eigenvectors[:, 0] @ axes.T).argmax(axis=1).astype(np.uint8)
    norm = np.maximum(np.linalg.norm(tensors.eigenvalues, axis=1), 1e-30)
    largest = tensors.eigenvalues[:, 0] / norm
    plate = lattice.plate(axes, state, tensors.elements / norm[:, None], largest, alpha)
    energies = [plate.energy()]
    for _ in range(_MAX_SWEEPS):
        if not sum(plate.sweep(s.start, s.stop) for s in slices(len(state), _SITES_AT_A_TIME)):
            break
        energies.append(plate.energy())
    return axes[state], energies
