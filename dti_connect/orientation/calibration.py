"""How far noise deflects a fitted direction, against its FA (Parker and Alexander 2003, 2.3)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..diffusion.tensor import Tensors, design_matrix, fit_tensors, frames_round
from ..errors import InputError
from ..io.gradients import Gradients
from .harmonics import DIRECTIONS_FOR_ORDER_4, diffusivities, harmonics
from .mixtures import fit_two_tensors

ANISOTROPIES = np.arange(1, 10) / 10
_TRACE = 2.1e-3
_TRIALS = 600


def eigenvalues_for(fa: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Along and across an axially symmetric tensor with the brain's trace: the paper's Table 1."""
    excess = np.asarray(fa) / np.sqrt(3 - 2 * np.square(fa))
    return _TRACE / 3 * (1 + 2 * excess), _TRACE / 3 * (1 - excess)


@dataclass(frozen=True)
class Calibration:
    """Standard deviations of the deflection, in degrees."""

    simulated: NDArray[np.float64]
    """At each of `ANISOTROPIES`."""
    coefficients: NDArray[np.float64]
    """a, b, c, d of a exp(-b FA) + c exp(-d FA)."""

    def __call__(self, fa: NDArray[np.floating]) -> NDArray[np.floating]:
        return np.abs(_biexponential(self.coefficients, fa.clip(ANISOTROPIES[0], ANISOTROPIES[-1])))


def _biexponential(p: NDArray[np.floating], fa: NDArray[np.floating]) -> NDArray[np.floating]:
    return p[0] * np.exp(-p[1] * fa) + p[2] * np.exp(-p[3] * fa)


def _deflection(gradients: Gradients, snr: float, fa: float, n_fibres: int) -> float:
    rng = np.random.default_rng(0)  # the same noise at each FA makes the curve smooth
    axes = rng.normal(size=(_TRIALS, 3))
    truths = frames_round(axes / np.linalg.norm(axes, axis=1, keepdims=True))[:, :n_fibres]
    along, across = (np.full(_TRIALS, value) for value in eigenvalues_for(fa))
    tensors = [Tensors.symmetric(along, across, truths[:, k]).elements for k in range(n_fibres)]
    clean = np.exp(np.array(tensors) @ design_matrix(gradients)[:, :6].T).mean(axis=0)
    real, imaginary = rng.normal(0, 1 / snr, (2, *clean.shape))
    noisy = np.hypot(clean + real, imaginary)
    fits = fit_two_tensors(noisy, gradients)[1] if n_fibres > 1 else [fit_tensors(noisy, gradients)]
    found = np.stack([fit.eigenvectors[:, 0] for fit in fits], axis=1)
    errors = [
        np.arccos(np.abs((paired * truths).sum(axis=2)).clip(0, 1)) ** 2
        for paired in (found, found[:, ::-1])
    ]
    return float(np.degrees(np.sqrt(np.mean(errors, axis=2).min(axis=0).mean())))


def calibrate(gradients: Gradients, snr: float, n_fibres: int) -> Calibration:
    """Simulate one fibre, or two equal ones at a right angle, in random orientations."""
    from scipy.optimize import least_squares

    simulated = np.array([_deflection(gradients, snr, fa, n_fibres) for fa in ANISOTROPIES])
    high, middle = simulated[0], simulated[3]
    # With two fibres the curve can be concave, which takes a negative term.
    fits = (
        least_squares(
            lambda p: _biexponential(p, ANISOTROPIES) / (simulated + 1e-6) - 1,
            start,
            bounds=([-1000, -10] * 2, [1000, 40] * 2),
        )
        for start in ([high, 10, middle, 2], [2 * high, 1, -high, 0])
    )
    return Calibration(simulated, min(fits, key=lambda fit: fit.cost).x.round(5))


def measure_snr(signal: NDArray[np.floating], gradients: Gradients) -> float:
    """The median b=0 signal of (voxels, volumes), over the noise that the harmonics leave."""
    weighted, unweighted = gradients[~gradients.unweighted], signal[:, gradients.unweighted]
    s0 = unweighted.mean(axis=1, keepdims=True, dtype=float)
    basis = harmonics(weighted.bvecs, 4 if weighted.n_directions >= DIRECTIONS_FOR_ORDER_4 else 2)
    if (freedom := len(basis) - basis.shape[1]) > 0:
        fitted = s0 * np.exp(-weighted.bvals * (diffusivities(signal, gradients) @ basis @ basis.T))
        residuals = signal[:, ~gradients.unweighted] - fitted
    elif (freedom := unweighted.shape[1] - 1) > 0:
        residuals = unweighted - s0
    else:
        raise InputError(
            "Six directions and one b=0 volume leave nothing to measure the noise by. Give --snr."
        )
    median_chi_squared = freedom * (1 - 2 / (9 * freedom)) ** 3
    sigma = np.sqrt(np.median((residuals**2).sum(axis=1)) / median_chi_squared)
    return round(float(np.clip(np.median(s0) / max(sigma, 1e-30), 1, 1000)), 1)
