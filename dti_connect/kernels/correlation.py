"""Compute the local correlation of two images, which is the similarity measure of registration."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..parallel import in_parts
from ._correlation import correlate, similarity_gradient, weighted_products
from .voxels import separable_filter


class LocalCorrelation:
    """The squared correlation with a fixed image in a window round each voxel, averaged.

    Parameters
    ----------
    fixed : (x, y, z) array
        The image that stays in place.
    weight : (x, y, z) array
        How much each voxel counts, both within a window and as the centre of one.
    radius : int
        The radius of the cubic window, in voxels.
    noise : float
        A variance that is added to each window's, so that a flat window contributes little.
    any_sign : bool
        Whether opposite contrast is a match too. Otherwise the square keeps the correlation's sign.
    n_threads : int
        The result does not depend on it.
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
        self._box_filter = [np.full(2 * radius + 1, 1 / (2 * radius + 1))] * 3
        self._noise = noise
        self._any_sign = any_sign
        self._n_threads = n_threads
        self._fixed = np.ascontiguousarray([weight, fixed], np.float32)
        self._terms, self._means, self._gradient = np.zeros((3, 3, *fixed.shape), np.float32)

        # The fixed image's local means and variances are the same for every call.
        weight, fixed = self._fixed
        self._terms[:] = weight, weight * fixed, weight * fixed**2
        mean_weight, weighted_mean, weighted_square = self._window_means()
        scale = 1 / np.maximum(mean_weight, 1e-6)
        variance = np.abs(weighted_square * scale - (weighted_mean * scale) ** 2) + noise
        self._windows = np.array([scale, weighted_mean * scale, weight / variance], np.float32)
        self._total_weight = max(float(weight.sum(dtype=float)), 1e-9)

    def _window_means(self) -> NDArray[np.float32]:
        """Return the mean of each of `_terms` in the window round each voxel."""
        return separable_filter(
            self._terms, self._box_filter, out=self._means, n_threads=self._n_threads
        )

    def __call__(self, moved: NDArray[np.float32]) -> tuple[float, NDArray[np.float32]]:
        """Return the similarity of `moved` to the fixed image, and its (3, x, y, z) gradient.

        The gradient is with respect to the position, in voxels, at which each voxel of `moved` is
        sampled. It is the gradient of the sum over the voxels, not of their mean. The next call
        overwrites it.
        """
        if moved.shape != self._fixed.shape[1:]:
            raise ValueError("the images differ in shape")
        scores = np.empty(len(moved))
        run_on_threads = partial(in_parts, total=len(moved), n=self._n_threads)
        run_on_threads(partial(weighted_products, self._fixed, moved, self._terms))
        means = self._window_means()
        run_on_threads(
            partial(
                correlate, self._windows, means, self._noise, self._any_sign, self._terms, scores
            )
        )
        means = self._window_means()
        run_on_threads(partial(similarity_gradient, self._fixed, moved, means, self._gradient))
        return float(scores.sum()) / self._total_weight, self._gradient
