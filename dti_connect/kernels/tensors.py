"""Run the kernels for tensors: MCMC, two-tensor fits and deterministic tractography.

A tensor is stored as its upper triangle, in world axes: xx, xy, xz, yy, yz, zz.
"""

import numpy as np
from numpy.typing import NDArray

from ._mixture import fit
from ._tensor_lines import follow, principal_directions
from .dispatch import load_kernel

_UNIT_SCALE = 1000.0  # the sampler works in um^2/ms, where eigenvalues are near 1
_N_PARAMETERS = 13  # S0, three eigenvalues and their three eigenvectors


def _float64(array: NDArray[np.floating]) -> NDArray[np.float64]:
    return np.ascontiguousarray(array, np.float64)


def sample_tensors(
    signal: NDArray[np.floating],
    design: NDArray[np.floating],
    start: tuple[NDArray[np.floating], NDArray[np.floating], NDArray[np.floating]],
    voxel_ids: NDArray[np.integer],
    *,
    burn_in: int,
    samples: int,
    thinning: int,
    seed: int,
) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.float32]]:
    """Draw MCMC samples from the posterior of each voxel's tensor, with the GIL released.

    Parameters
    ----------
    signal : (voxels, volumes) array
        Scaled so that S0 is near 1.
    design : (volumes, 6) array
        The matrix that maps a tensor to the logarithm of the attenuation.
    start : tuple of three arrays
        Where each chain begins: S0 (voxels,), eigenvalues (voxels, 3) in mm^2/s, and eigenvectors
        as the rows of (voxels, 3, 3).
    voxel_ids : (voxels,) array
        Each voxel's id, which with `seed` selects its stream of random numbers.
    burn_in : int
        The number of iterations before any sample is kept.
    samples : int
        The number of samples to keep.
    thinning : int
        The number of iterations for each sample that is kept.
    seed : int
        The random seed.

    Returns
    -------
    s0 : (voxels, samples) array
    eigenvalues : (voxels, samples, 3) array
        In mm^2/s, and not sorted.
    eigenvectors : (voxels, samples, 3, 3) array
        One row for each eigenvalue.
    """
    s0, eigenvalues, eigenvectors = start
    rows = np.column_stack([s0, eigenvalues * _UNIT_SCALE, eigenvectors.reshape(-1, 9)])
    if signal.shape != (len(rows), len(design)) or len(voxel_ids) != len(rows):
        raise ValueError("signal, design, start and ids differ in shape")
    out = np.empty((len(rows), samples, _N_PARAMETERS), np.float32)
    load_kernel("tensor_sampler").sample(
        np.ascontiguousarray(signal, np.float32),
        np.ascontiguousarray(rows, np.float32),
        np.ascontiguousarray(voxel_ids, np.uint64),
        np.ascontiguousarray(design / _UNIT_SCALE, np.float32),
        burn_in,
        thinning,
        seed,
        out,
    )
    sampled_eigenvalues = out[..., 1:4] / np.float32(_UNIT_SCALE)
    return out[..., 0], sampled_eigenvalues, out[..., 4:].reshape(-1, samples, 3, 3)


def fit_mixtures(
    signal: NDArray[np.floating], bvecs: NDArray[np.floating], start: NDArray[np.floating]
) -> NDArray[np.float64]:
    """Fit two axially symmetric tensors to the (voxels, volumes) signal of one shell.

    Each tensor's signal along the gradient g is exp(c - (g.w)^2). Both `start` and the result are
    (voxels, 2, 4), and hold each tensor's c followed by the three components of its w.
    """
    if start.shape != (len(signal), 2, 4) or bvecs.shape != (signal.shape[1], 3):
        raise ValueError("signal, directions and start differ in shape")
    parameters = np.array(start, np.float64, order="C")
    fit(_float64(signal), _float64(bvecs), parameters.reshape(-1, 8))
    return parameters


def main_axes(tensors: NDArray[np.floating]) -> NDArray[np.float64]:
    """Return the unit principal direction of each (..., 6) tensor, or zero where it has none."""
    out = np.empty((*tensors.shape[:-1], 3))
    principal_directions(_float64(tensors).reshape(-1, 6), out.reshape(-1, 3))
    return out


class TensorField:
    """One or two tensors in each voxel, for deterministic tractography. Threads can share it.

    Parameters
    ----------
    rows : (x, y, z) array
        Each voxel's row of `tensors`, or -1 outside the mask.
    affine : (4, 4) array
        From the voxels of `rows` to world mm.
    tensors : (rows, 2, 6) array
        The second tensor is zero where there is only one.
    """

    def __init__(
        self, rows: NDArray[np.integer], affine: NDArray[np.floating], tensors: NDArray[np.floating]
    ) -> None:
        if rows.max() >= len(tensors) or tensors.shape[1:] != (2, 6):
            raise ValueError("rows and tensors do not match")
        # The grid gets an empty border of one voxel, so its origin moves by one voxel.
        self._rows = np.ascontiguousarray(np.pad(rows, 1, constant_values=-1), np.int32)
        self._tensors = _float64(tensors)
        self._axes = main_axes(tensors)
        self._axes_to_world = affine[:3, :3]
        self._origin = affine[:3] @ [-1, -1, -1, 1]

    def follow(
        self, seeds: NDArray[np.floating], *, step_mm: float, max_angle: float, max_steps: int
    ) -> list[tuple[NDArray[np.float64], NDArray[np.float64]]]:
        """Track one streamline from each seed, starting along the first tensor of its voxel.

        `seeds` is (seeds, 3) in world mm, and `max_angle` is the sharpest turn in degrees. Each
        seed gets a pair of (points, 3) arrays in world mm, one for each direction away from it.
        """
        to_voxels = np.linalg.inv(self._axes_to_world)
        starts = (seeds - self._origin) @ to_voxels.T
        nearest = np.rint(starts).clip(0, np.array(self._rows.shape) - 1).astype(int)
        headings = self._axes[self._rows[tuple(nearest.T)], 0]
        points = np.empty((2 * len(seeds), max_steps + 1, 3))
        lengths = np.empty(len(points), np.int32)
        follow(
            self._rows,
            self._tensors,
            self._axes,
            _float64(to_voxels * step_mm),
            np.cos(np.radians(max_angle)),
            _float64(np.tile(starts, (2, 1))),
            _float64(np.concatenate([headings, -headings])),
            points,
            lengths,
        )
        halves = [
            line[:length] @ self._axes_to_world.T + self._origin
            for line, length in zip(points, lengths, strict=True)
        ]
        return list(zip(halves[: len(seeds)], halves[len(seeds) :], strict=True))
