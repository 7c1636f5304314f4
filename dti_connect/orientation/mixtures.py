"""Fit two crossing tensors to a voxel's fourth-order profile of apparent diffusivity.

One shell cannot tell a tensor's volume fraction from its size, so both are given the same trace.
They are axially symmetric, as in the simulations of Parker and Alexander 2003.
"""

import numpy as np
from numpy.typing import NDArray

from ..diffusion.tensor import Tensors, fit_tensors
from ..io.gradients import Gradients
from ..kernels.tensors import fit_mixtures
from .harmonics import apparent_diffusivities, harmonic_basis


def _best_of_two_starts(
    attenuation: NDArray[np.floating], bvecs: NDArray[np.floating], single: Tensors
) -> NDArray[np.float64]:
    """Return the (voxels, 2, 4) parameters of `fit_mixtures`, from the better of two starts.

    The first start lies along the single tensor's first two eigenvectors. That is a saddle point
    if they lie midway between the fibres, so the second lies to either side of the first of them.
    """
    first = single.eigenvectors[:, 0]
    second = single.eigenvectors[:, 1]
    fits = []
    errors = []
    for pair in ((first, second), (0.8 * first + 0.6 * second, 0.8 * first - 0.6 * second)):
        start = np.empty((len(first), 2, 4))
        start[..., 0] = np.log(attenuation.max(axis=1, keepdims=True) / 2)
        start[..., 1:] = np.stack(pair, axis=1)
        fit = fit_mixtures(attenuation, bvecs, start)
        predicted = np.exp(fit[..., :1] - (fit[..., 1:] @ bvecs.T) ** 2).sum(axis=1)
        fits.append(fit)
        errors.append(((predicted - attenuation) ** 2).sum(axis=1))
    return np.where((errors[1] < errors[0])[:, None, None], fits[1], fits[0])


def fit_two_tensors(
    signal: NDArray[np.floating], gradients: Gradients
) -> tuple[NDArray[np.float64], list[Tensors]]:
    """Fit two tensors to the (voxels, volumes) signal of one shell and its b=0 volumes.

    Returns
    -------
    fractions : (voxels, 2) array
        The volume fractions, which sum to 1. The larger is first.
    tensors : list of two Tensors
        In the order of `fractions`.
    """
    weighted = gradients[~gradients.unweighted]
    b = weighted.bvals.mean()
    basis = harmonic_basis(weighted.bvecs, 4)
    single = fit_tensors(signal, gradients)
    attenuation = np.exp(-b * apparent_diffusivities(signal, gradients) @ basis @ basis.T)
    parameters = _best_of_two_starts(attenuation, weighted.bvecs, single)

    # A tensor's excess is its axial diffusivity minus its radial diffusivity.
    excess = (parameters[..., 1:] ** 2).sum(axis=2) / b + 1e-12
    amplitudes = np.exp(np.maximum(parameters[..., 0] - b * excess / 3, -50))
    order = np.argsort(-amplitudes, axis=1, kind="stable")
    mean_diffusivity = np.maximum(-np.log(amplitudes.sum(axis=1)) / b, 1e-6)
    tensors = []
    for column in order.T:
        index = (np.arange(len(signal)), column)
        radial = np.maximum(mean_diffusivity - excess[index] / 3, 0)
        axis = parameters[index][:, 1:] / np.sqrt(b * excess[index])[:, None]
        tensors.append(Tensors.symmetric(radial + excess[index], radial, axis))
    sorted_amplitudes = np.take_along_axis(amplitudes, order, axis=1)
    return sorted_amplitudes / sorted_amplitudes.sum(axis=1, keepdims=True), tensors
