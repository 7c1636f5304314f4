"""Calibrate PICo: simulate how far noise deflects a fitted direction, as a function of FA.

The method is that of Parker and Alexander 2003, section 2.3.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..diffusion.tensor import Tensors, design_matrix, fit_tensors, frames_around
from ..errors import InputError
from ..io.gradients import Gradients
from .harmonics import DIRECTIONS_FOR_ORDER_4, apparent_diffusivities, harmonic_basis
from .mixtures import fit_two_tensors

ANISOTROPIES = np.arange(1, 10) / 10
"""The values of FA that are simulated."""
_TRACE = 2.1e-3  # mm^2/s, as in the brain
_N_SIMULATED_VOXELS = 600


def eigenvalues_for(fa: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the axial and radial diffusivity, in mm^2/s, of an axially symmetric tensor.

    The tensor has the given FA and the brain's trace, as in Table 1 of Parker and Alexander 2003.
    """
    excess = np.asarray(fa) / np.sqrt(3 - 2 * np.square(fa))
    return _TRACE / 3 * (1 + 2 * excess), _TRACE / 3 * (1 - excess)


@dataclass(frozen=True)
class Calibration:
    """The standard deviation of a fitted direction's deflection, in degrees, against FA."""

    simulated: NDArray[np.float64]
    """The simulated standard deviation at each of `ANISOTROPIES`."""
    coefficients: NDArray[np.float64]
    """The a, b, c and d of the fitted curve a exp(-b FA) + c exp(-d FA)."""

    def __call__(self, fa: NDArray[np.floating]) -> NDArray[np.floating]:
        """Return the fitted curve at each FA, which is first clipped to the simulated range."""
        return np.abs(_biexponential(self.coefficients, fa.clip(ANISOTROPIES[0], ANISOTROPIES[-1])))


def _biexponential(
    coefficients: NDArray[np.floating], fa: NDArray[np.floating]
) -> NDArray[np.floating]:
    a, b, c, d = coefficients
    return a * np.exp(-b * fa) + c * np.exp(-d * fa)


def _simulate_deflection(gradients: Gradients, snr: float, fa: float, n_fibres: int) -> float:
    """Return the RMS angle, in degrees, between true and fitted directions in noisy voxels."""
    rng = np.random.default_rng(0)  # the same noise at each FA makes the curve smooth
    axes = rng.normal(size=(_N_SIMULATED_VOXELS, 3))
    true_axes = frames_around(axes / np.linalg.norm(axes, axis=1, keepdims=True))[:, :n_fibres]
    axial, radial = (np.full(_N_SIMULATED_VOXELS, value) for value in eigenvalues_for(fa))
    tensors = [Tensors.symmetric(axial, radial, true_axes[:, k]).elements for k in range(n_fibres)]
    clean = np.exp(np.array(tensors) @ design_matrix(gradients)[:, :6].T).mean(axis=0)
    real_noise, imaginary_noise = rng.normal(0, 1 / snr, (2, *clean.shape))
    noisy = np.hypot(clean + real_noise, imaginary_noise)

    if n_fibres > 1:
        _, fits = fit_two_tensors(noisy, gradients)
    else:
        fits = [fit_tensors(noisy, gradients)]
    fitted_axes = np.stack([fit.eigenvectors[:, 0] for fit in fits], axis=1)
    # Either fitted tensor may belong to either fibre, so each voxel takes its better pairing.
    squared_angles = [
        np.arccos(np.abs((pairing * true_axes).sum(axis=2)).clip(0, 1)) ** 2
        for pairing in (fitted_axes, fitted_axes[:, ::-1])
    ]
    best_pairing = np.mean(squared_angles, axis=2).min(axis=0)
    return float(np.degrees(np.sqrt(best_pairing.mean())))


def calibrate(gradients: Gradients, snr: float, n_fibres: int) -> Calibration:
    """Fit the curve of deflection against FA, for these gradients and this b=0 SNR.

    The simulated voxels hold one fibre, or two equal ones at a right angle, in random orientations.
    """
    from scipy.optimize import least_squares

    simulated = np.array(
        [_simulate_deflection(gradients, snr, fa, n_fibres) for fa in ANISOTROPIES]
    )

    def relative_errors(coefficients: NDArray[np.floating]) -> NDArray[np.floating]:
        return _biexponential(coefficients, ANISOTROPIES) / (simulated + 1e-6) - 1

    at_lowest_fa = simulated[0]
    at_middle_fa = simulated[3]
    # With two fibres the curve can be concave, which takes the second start's negative term.
    starts = ([at_lowest_fa, 10, at_middle_fa, 2], [2 * at_lowest_fa, 1, -at_lowest_fa, 0])
    bounds = ([-1000, -10] * 2, [1000, 40] * 2)
    fits = [least_squares(relative_errors, start, bounds=bounds) for start in starts]
    best_fit = min(fits, key=lambda fit: fit.cost)
    return Calibration(simulated, best_fit.x.round(5))


def measure_snr(signal: NDArray[np.floating], gradients: Gradients) -> float:
    """Estimate the b=0 signal-to-noise ratio from the (voxels, volumes) signal of one shell.

    The noise is the residual of a spherical harmonic fit. If there are too few directions to leave
    a residual, it is the scatter of the b=0 volumes.
    """
    weighted = gradients[~gradients.unweighted]
    b0_signal = signal[:, gradients.unweighted]
    s0 = b0_signal.mean(axis=1, keepdims=True, dtype=float)
    order = 4 if weighted.n_directions >= DIRECTIONS_FOR_ORDER_4 else 2
    basis = harmonic_basis(weighted.bvecs, order)
    if len(basis) > basis.shape[1]:
        df = len(basis) - basis.shape[1]
        fitted_adc = apparent_diffusivities(signal, gradients) @ basis @ basis.T
        residuals = signal[:, ~gradients.unweighted] - s0 * np.exp(-weighted.bvals * fitted_adc)
    elif b0_signal.shape[1] > 1:
        df = b0_signal.shape[1] - 1
        residuals = b0_signal - s0
    else:
        raise InputError(
            "The noise level cannot be measured from only six directions and one b=0 volume. "
            "Give --snr, the signal-to-noise ratio of the b=0 image."
        )
    median_chi_squared = df * (1 - 2 / (9 * df)) ** 3
    sigma = np.sqrt(np.median((residuals**2).sum(axis=1)) / median_chi_squared)
    snr = np.median(s0) / max(sigma, 1e-30)
    return round(float(np.clip(snr, 1, 1000)), 1)
