"""Two crossing tensors, fitted to the fourth-order profile of diffusivity.

One shell cannot tell a tensor's share from its size, so both are given one trace. They are
axially symmetric, as in the paper's simulations.
"""

import numpy as np
from numpy.typing import NDArray

from ..diffusion.tensor import Tensors, fit_tensors
from ..io.gradients import Gradients
from ..kernels.tensors import fit_mixtures
from .harmonics import diffusivities, harmonics


def _best_of_two_starts(
    attenuation: NDArray[np.floating], bvecs: NDArray[np.floating], single: Tensors
) -> NDArray[np.float64]:
    """A start midway between two fibres is a saddle, so a second start lies to either side."""
    first, second = single.eigenvectors[:, 0], single.eigenvectors[:, 1]
    fits, errors = [], []
    for pair in ((first, second), (0.8 * first + 0.6 * second, 0.8 * first - 0.6 * second)):
        start = np.empty((len(first), 2, 4))
        start[..., 0] = np.log(attenuation.max(axis=1, keepdims=True) / 2)
        start[..., 1:] = np.stack(pair, axis=1)
        fits.append(fit_mixtures(attenuation, bvecs, start))
        predicted = np.exp(fits[-1][..., :1] - (fits[-1][..., 1:] @ bvecs.T) ** 2).sum(axis=1)
        errors.append(((predicted - attenuation) ** 2).sum(axis=1))
    return np.where((errors[1] < errors[0])[:, None, None], fits[1], fits[0])


def fit_two_tensors(
    signal: NDArray[np.floating], gradients: Gradients
) -> tuple[NDArray[np.float64], list[Tensors]]:
    """The shares (voxels, 2), larger first, and the two tensors, for one shell and its b=0."""
    weighted = gradients[~gradients.unweighted]
    b, basis = weighted.bvals.mean(), harmonics(weighted.bvecs, 4)
    single = fit_tensors(signal, gradients)
    attenuation = np.exp(-b * diffusivities(signal, gradients) @ basis @ basis.T)
    found = _best_of_two_starts(attenuation, weighted.bvecs, single)

    excess = (found[..., 1:] ** 2).sum(axis=2) / b + 1e-12
    amplitudes = np.exp(np.maximum(found[..., 0] - b * excess / 3, -50))
    order = np.argsort(-amplitudes, axis=1, kind="stable")
    mean = np.maximum(-np.log(amplitudes.sum(axis=1)) / b, 1e-6)
    tensors = []
    for which in ((np.arange(len(signal)), column) for column in order.T):
        radial = np.maximum(mean - excess[which] / 3, 0)
        axis = found[which][:, 1:] / np.sqrt(b * excess[which])[:, None]
        tensors.append(Tensors.symmetric(radial + excess[which], radial, axis))
    shares = np.take_along_axis(amplitudes, order, axis=1)
    return shares / shares.sum(axis=1, keepdims=True), tensors
