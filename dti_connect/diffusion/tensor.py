"""The least-squares diffusion tensor.

This is not DIPY's, whose import alone would add a tenth to the time of `fit`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..io.gradients import Gradients

_ROWS, _COLUMNS = np.triu_indices(3)


@dataclass(frozen=True)
class Tensors:
    s0: NDArray[np.floating]
    eigenvalues: NDArray[np.floating]
    """(voxels, 3) mm^2/s, largest first, none negative."""
    eigenvectors: NDArray[np.floating]
    """(voxels, 3, 3); ``[:, k]`` goes with eigenvalue k. World axes."""

    @classmethod
    def symmetric(
        cls, along: NDArray[np.floating], across: NDArray[np.floating], axes: NDArray[np.floating]
    ) -> "Tensors":
        """Tensors that are symmetric about unit `axes`, with an S0 of 1."""
        return cls(np.ones(len(axes)), np.column_stack([along, across, across]), frames_round(axes))

    @property
    def elements(self) -> NDArray[np.floating]:
        """(voxels, 6): xx, xy, xz, yy, yz, zz."""
        products = self.eigenvectors[:, :, _ROWS] * self.eigenvectors[:, :, _COLUMNS]
        return (self.eigenvalues[..., None] * products).sum(axis=1)

    @property
    def mean_diffusivity(self) -> NDArray[np.floating]:
        return self.eigenvalues.mean(axis=1)

    @property
    def fractional_anisotropy(self) -> NDArray[np.floating]:
        power = np.maximum((self.eigenvalues**2).mean(axis=1), 1e-30)
        return np.sqrt(1.5 * self.eigenvalues.var(axis=1) / power)


def frames_round(axes: NDArray[np.floating]) -> NDArray[np.floating]:
    """(n, 3, 3): each unit axis, and two more at right angles."""
    second = np.cross(axes, np.eye(3)[np.abs(axes).argmin(axis=1)])
    second /= np.maximum(np.linalg.norm(second, axis=1, keepdims=True), 1e-30)
    return np.stack([axes, second, np.cross(axes, second)], axis=1)


def design_matrix(gradients: Gradients) -> NDArray[np.float64]:
    """(volumes, 7) from the upper triangle of the tensor, and log S0, to the log signal."""
    g = gradients.bvecs
    products = g[:, _ROWS] * g[:, _COLUMNS] * np.where(_ROWS == _COLUMNS, 1, 2)
    return np.column_stack([-gradients.bvals[:, None] * products, np.ones(len(g))])


def log_signal(signal: NDArray[np.floating]) -> NDArray[np.float64]:
    """The logarithm of (voxels, volumes), floored at a thousandth of each voxel's peak."""
    floor = np.maximum(1e-3 * signal.max(axis=1, keepdims=True).astype(float), 1e-30)
    return np.log(np.maximum(signal, floor))


def principal_axes(
    matrices: NDArray[np.floating],
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Eigenvalues, largest first, and eigenvectors as rows, of symmetric (..., 3, 3)."""
    values, vectors = np.linalg.eigh(matrices.astype(float, copy=False), UPLO="U")
    vectors = np.swapaxes(vectors, -1, -2)[..., ::-1, :]
    # LAPACK's choice of sign may differ between machines.
    return values[..., ::-1], vectors * np.where(vectors @ [0.3, 0.5, 0.8] < 0, -1, 1)[..., None]


def fit_tensors(signal: NDArray[np.floating], gradients: Gradients) -> Tensors:
    """Fit each row of `signal` (voxels, volumes), which must be finite."""
    solution = log_signal(signal) @ np.linalg.pinv(design_matrix(gradients)).T
    tensors = np.zeros((len(signal), 3, 3))
    tensors[:, _ROWS, _COLUMNS] = solution[:, :6]
    values, vectors = principal_axes(tensors)
    return Tensors(np.exp(solution[:, 6]), np.maximum(values, 0), vectors)
