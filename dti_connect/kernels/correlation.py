"""Typed entry to the local correlation of two images."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..parallel import in_parts
from ._correlation import correlate, multiply, push
from .voxels import separable


class LocalCorrelation:
    """The correlation with `fixed` in a window round each voxel, squared and averaged.

    Parameters
    ----------
    fixed, weight : (x, y, z) arrays
        A voxel counts by its weight, within windows and as the centre of one.
    radius : int
        Of the cubic window, in voxels.
    noise : float
        Added to each variance, so that a flat window says little.
    any_sign : bool
        Opposite contrast is a match too. Otherwise the square keeps the correlation's sign.
    """

    def __init__(
        self,
        fixed: NDArray[np.floating],
        weight: NDArray[np.floating],
        radius: int,
        noise: float,
        *,
        any_sign: bool = False,
        n_threads: int = 1,
    ) -> None:
        self._box = [np.full(2 * radius + 1, 1 / (2 * radius + 1))] * 3
        self._noise, self._any_sign, self._n_threads = noise, any_sign, n_threads
        self._fixed = np.ascontiguousarray([weight, fixed], np.float32)
        self._terms, self._means, self._force = np.zeros((3, 3, *fixed.shape), np.float32)
        weight, fixed = self._fixed
        self._terms[:] = weight, weight * fixed, weight * fixed**2
        count, total, squares = self._window_means()
        scale = 1 / np.maximum(count, 1e-6)
        variance = np.abs(squares * scale - (total * scale) ** 2) + noise
        self._windows = np.array([scale, total * scale, weight / variance], np.float32)
        self._total_weight = max(float(weight.sum(dtype=float)), 1e-9)

    def _window_means(self) -> NDArray[np.float32]:
        return separable(self._terms, self._box, out=self._means, n_threads=self._n_threads)

    def __call__(self, moved: NDArray[np.float32]) -> tuple[float, NDArray[np.float32]]:
        """The score, and its (3, x, y, z) gradient as each voxel of `moved` is sampled further on.

        The gradient is that of the sum over the voxels, not of their mean. The next call reuses it.
        """
        if moved.shape != self._fixed.shape[1:]:
            raise ValueError("the images differ in shape")
        scores, run = np.empty(len(moved)), partial(in_parts, total=len(moved), n=self._n_threads)
        run(partial(multiply, self._fixed, moved, self._terms))
        means, options = self._window_means(), (self._noise, self._any_sign)
        run(partial(correlate, self._windows, means, *options, self._terms, scores))
        run(partial(push, self._fixed, moved, self._window_means(), self._force))
        return float(scores.sum()) / self._total_weight, self._force
