"""Regularise the map of principal directions, so that fibres in the white matter bend little.

The method is that of Poupon et al. 1999. A site is a voxel of the white matter.
"""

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

_WHITE_MATTER_FA = 0.25
_MAX_ITERATIONS = 100
_SITES_PER_CALL = 20_000  # Python handles Ctrl-C only between calls of the kernel


@cache
def sphere_axes() -> NDArray[np.float64]:
    """Return the (81, 3) unit vectors among which the regularisation chooses each direction.

    They are one of each opposite pair of the 162 vertices of a twice subdivided icosahedron.
    """
    golden = (1 + np.sqrt(5)) / 2
    points = np.array(
        [np.roll([0, a, b * golden], k) for a, b in product((1, -1), repeat=2) for k in range(3)]
    )
    for longest_edge_degrees in (70, 40):
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        min_cosine = np.cos(np.radians(longest_edge_degrees))
        midpoints = [a + b for a, b in combinations(points, 2) if a @ b > min_cosine]
        points = np.vstack([points, midpoints])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    # The dividing plane is tilted so that no vertex lies in it.
    return points[points @ [0.01, 0.1, 1] > 0]


@dataclass(frozen=True)
class TensorImage:
    """The least-squares tensors in a mask, reoriented to the voxel order nearest to RAS."""

    mask: Image
    tensors: Tensors

    @classmethod
    def fit(cls, scan: Scan, mask: Image) -> "TensorImage":
        """Fit a tensor to each voxel of a mask that lies on the scan's grid."""
        mask = mask.canonical()
        signal = scan.image.canonical().data[mask.data]
        chunks = [fit_tensors(signal[rows], scan.gradients) for rows in slices(len(signal), 50_000)]
        tensors = Tensors(
            np.concatenate([chunk.s0 for chunk in chunks]),
            np.concatenate([chunk.eigenvalues for chunk in chunks]),
            np.concatenate([chunk.eigenvectors for chunk in chunks]),
        )
        return cls(mask, tensors)

    def in_white_matter(self, white_matter: Image | None) -> "TensorImage":
        """Return the tensors that lie in the white matter, dilated by one voxel.

        Without a `white_matter` mask, the white matter is where FA exceeds 0.25.
        """
        if white_matter is None:
            white = self.mask.filled(self.tensors.fractional_anisotropy > _WHITE_MATTER_FA)
        else:
            coverage = resample(white_matter.with_data(white_matter.data != 0), self.mask.grid)
            white = coverage.with_data(coverage.data >= 0.5)
        if not (white.data & self.mask.data).any():
            raise InputError(
                "No white matter lies in the scan's mask. Give a white matter mask in the scan's "
                "world space with --white-matter."
            )
        inside = dilate(white, 1.01 * white.grid.voxel_size.max()).data & self.mask.data
        rows = inside[self.mask.data]
        tensors = Tensors(
            self.tensors.s0[rows], self.tensors.eigenvalues[rows], self.tensors.eigenvectors[rows]
        )
        return TensorImage(white.with_data(inside), tensors)


def regularise(image: TensorImage, alpha: float) -> tuple[NDArray[np.float64], list[float]]:
    """Minimise Poupon's energy by iterated conditional modes, from the principal directions.

    Parameters
    ----------
    image : TensorImage
        The tensors of the white matter.
    alpha : float
        The weight of the fit to the tensors, against smoothness.

    Returns
    -------
    directions : (voxels, 3) array
        Unit vectors in world axes.
    energies : list of float
        The energy at the start, and after each iteration that changed a direction.
    """
    axes = sphere_axes()
    tensors = image.tensors
    lattice = Lattice(image.mask.data, image.mask.affine)
    axis_indices = np.abs(tensors.eigenvectors[:, 0] @ axes.T).argmax(axis=1).astype(np.uint8)
    norm = np.maximum(np.linalg.norm(tensors.eigenvalues, axis=1), 1e-30)
    largest = tensors.eigenvalues[:, 0] / norm
    plate = lattice.spaghetti_plate(
        axes, axis_indices, tensors.elements / norm[:, None], largest, alpha
    )
    energies = [plate.energy()]
    for _ in range(_MAX_ITERATIONS):
        chunks = slices(len(axis_indices), _SITES_PER_CALL)
        n_changed = sum(plate.sweep(chunk.start, chunk.stop) for chunk in chunks)
        if n_changed == 0:
            break
        energies.append(plate.energy())
    return axes[axis_indices], energies
