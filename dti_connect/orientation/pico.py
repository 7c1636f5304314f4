"""The noise-based distributions of direction of Parker and Alexander 2003."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..diffusion.tensor import Tensors, fit_tensors
from ..errors import warn
from ..io.gradients import Gradients
from ..io.scans import require_fittable
from ..settings import FitSettings
from .calibration import ANISOTROPIES, calibrate, measure_snr
from .draws import Draws
from .harmonics import DIRECTIONS_FOR_ORDER_4, best_shell, classify, diffusivities
from .mixtures import fit_two_tensors


def _keyed_uniforms(voxel_ids: NDArray[np.int64], seed: int, n: int) -> NDArray[np.float64]:
    """(voxels, n) strictly between 0 and 1, by SplitMix64, so that no voxel depends on another."""

    def mixed(key: NDArray[np.uint64], index: NDArray[np.integer]) -> NDArray[np.uint64]:
        x = key + (index.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        return x ^ (x >> np.uint64(31))

    keys = mixed(mixed(np.array([seed], np.uint64), np.array([3])), voxel_ids)
    return ((mixed(keys[:, None], np.arange(n)) >> np.uint64(12)) + 0.5) / 2**52


class Pico:
    """A scan's calibration, made from a `sample` of its voxels, and draws from it."""

    def __init__(
        self, sample: NDArray[np.floating], gradients: Gradients, settings: FitSettings, seed: int
    ) -> None:
        self._used = best_shell(gradients)
        self._gradients, self._settings, self._seed = gradients[self._used], settings, seed
        require_fittable(self._gradients, "The scan's largest shell")
        if not self._used.all():
            warn(
                f"PICo works on one shell, and uses only that of b={self._gradients.shells[0]:.0f}."
            )
        if (n := self._gradients.n_directions) < DIRECTIONS_FOR_ORDER_4:
            warn(
                f"{n} directions are too few to test for crossing fibres (order 4), which needs "
                f"{DIRECTIONS_FOR_ORDER_4}. PICo uses one tensor in every voxel."
            )
        self._snr = settings.snr or measure_snr(sample[:, self._used], self._gradients)
        self._curves = [
            calibrate(self._gradients, self._snr, n + 1) for n in range(settings.fibres or 1)
        ]

    def describe(self) -> dict[str, Any]:
        return {
            "SNR": self._snr,
            "Calibration": [
                {
                    "FA": ANISOTROPIES.tolist(),
                    "Degrees": curve.simulated.round(3).tolist(),
                    "Biexponential": curve.coefficients.tolist(),
                }
                for curve in self._curves
            ],
        }

    def _scattered(
        self, tensors: Tensors, curve: int, uniforms: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """(voxels, samples, 3): a normal deflection from each axis, towards any side."""
        from scipy.special import ndtri

        sigma = np.radians(self._curves[curve](tensors.fractional_anisotropy))
        deflection, azimuth = sigma[:, None] * ndtri(uniforms[:, 0]), 2 * np.pi * uniforms[:, 1]
        sine = np.sin(deflection)
        local = [np.cos(deflection), sine * np.cos(azimuth), sine * np.sin(azimuth)]
        return np.stack(local, axis=-1) @ tensors.eigenvectors

    def draw(self, signal: NDArray[np.float32], voxel_ids: NDArray[np.int64]) -> Draws:
        signal, gradients, n_fibres = signal[:, self._used], self._gradients, len(self._curves)
        orders = classify(
            diffusivities(signal, gradients),
            gradients.bvecs[~gradients.unweighted],
            2 * n_fibres,
            self._settings.significance,
        )
        shape = (len(signal), self._settings.samples, n_fibres)
        uniforms = _keyed_uniforms(voxel_ids, self._seed, 2 * n_fibres * shape[1])
        uniforms = uniforms.reshape(-1, n_fibres, 2, shape[1])
        single = fit_tensors(signal, gradients)
        directions, fractions = np.zeros((*shape, 3)), np.zeros(shape)
        elements = np.zeros((len(signal), n_fibres, 6))
        directions[:, :, 0] = self._scattered(single, 0, uniforms[:, 0])
        fractions[:, :, 0], elements[:, 0] = 1, single.elements
        if (crossing := orders == 4).any():
            shares, pair = fit_two_tensors(signal[crossing], gradients)
            fractions[crossing] = shares[:, None]
            for k, tensors in enumerate(pair):
                directions[crossing, :, k] = self._scattered(tensors, 1, uniforms[crossing, k])
                elements[crossing, k] = tensors.elements
        maps = {
            "order": orders.astype(float),
            "fa": single.fractional_anisotropy,
            "md": single.mean_diffusivity,
            **{f"tensor{k + 1}": elements[:, k] for k in range(n_fibres)},
        }
        return Draws(directions, fractions, maps)
