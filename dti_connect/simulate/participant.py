"""Simulate a participant, by warping the template's head and giving it its own fibre bundles."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from ..io.gradients import Gradients
from ..space.images import Affine, Grid, Image, apply_affine
from ..space.intensities import ramp
from ..space.resampling import values_at
from .bundles import Bundles
from .head import template_head
from .signal import add_rician_noise, sticks_signal

_FIELD_OF_VIEW_MM = np.array([180, 216, 180])
_BRAIN_CENTRE = np.array([0.0, -18.0, 8.0])

# The nonlinear part of the warp to the template is a sum of sine waves.
_N_WAVES = 6
_WAVELENGTH_MM = 110.0
_WAVE_AMPLITUDE_SD_MM = 1.0

# The ball-and-stick parameters of white matter, grey matter, CSF and scalp.
_S0 = np.array([1.0, 1.25, 2.2, 0.3], np.float32)
_STICK_FRACTION = np.array([0.6, 0.08, 0.0, 0.0], np.float32)
_DIFFUSIVITY = np.array([1.3e-3, 0.85e-3, 3e-3, 1.5e-3], np.float32)
_THALAMIC_FRACTION = 0.35
_T1W_NOISE_SD = 0.015
_THALAMUS_WITHIN_MM = 45
"""Both thalami lie within this distance of the centre of the head."""

_N_BUNDLES = 14
_FIBRES_SD = 0.03
"""The SD of stick fraction between healthy participants, relative to its usual value.

It applies once to all their white matter, and again to each bundle.
"""
_MAX_LESION_RADIUS_MM = 15.0
_LESION_DIFFUSIVITY = 1.2e-3
_LESION_T1W_FACTOR = 0.7


def random_pose(rng: np.random.Generator, degrees: float, mm: float) -> Affine:
    """Return a random rigid transform of up to `degrees` about, and `mm` along, each axis."""
    pose = np.eye(4)
    angles = rng.uniform(-degrees, degrees, 3)
    pose[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
    pose[:3, 3] = rng.uniform(-mm, mm, 3)
    return pose


def scanner_grid(voxel_mm: float) -> Grid:
    """Return an axial LAS grid that covers a head, centred on the scanner's origin."""
    shape = np.ceil(_FIELD_OF_VIEW_MM / voxel_mm).astype(int)
    affine = np.diag([-voxel_mm, voxel_mm, voxel_mm, 1])
    affine[:3, 3] = -affine[:3, :3] @ (shape - 1) / 2
    return Grid(tuple(shape.tolist()), affine)


@dataclass(frozen=True)
class SimulatedParticipant:
    """A participant whose true anatomy is known, and of whom scans can be simulated.

    In each method, `pose` is a (4, 4) affine from points of the scanner to those of the head.
    """

    bundles: Bundles
    scale: NDArray[np.float64]
    wave_vectors: NDArray[np.float32]
    wave_phases: NDArray[np.float32]
    wave_amplitudes: NDArray[np.float32]
    fibres: NDArray[np.float64] = field(default_factory=lambda: np.ones(_N_BUNDLES + 1))
    """Factors on the stick fraction outside the thalamus: between bundles, then in each bundle."""
    lesion_sphere: tuple[NDArray[np.float64], float] | None = None
    """A lesion's centre and radius, in mm in template space."""

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "SimulatedParticipant":
        """Simulate a healthy participant, with a random shape of head and random bundles."""
        vectors = rng.normal(size=(_N_WAVES, 3))
        vectors *= 2 * np.pi / _WAVELENGTH_MM / np.linalg.norm(vectors, axis=1, keepdims=True)
        return cls(
            bundles=Bundles.draw(rng),
            scale=rng.uniform(1.02, 1.12, 3),  # the template is larger than a real brain
            wave_vectors=vectors.astype(np.float32),
            wave_phases=rng.uniform(0, 2 * np.pi, _N_WAVES).astype(np.float32),
            wave_amplitudes=rng.normal(0, _WAVE_AMPLITUDE_SD_MM, (_N_WAVES, 3)).astype(np.float32),
        )

    def varied(self, rng: np.random.Generator) -> "SimulatedParticipant":
        """Return a copy whose stick fractions vary at random, as healthy participants' do."""
        factors = rng.normal(1, _FIBRES_SD) * rng.normal(1, _FIBRES_SD, len(self.fibres))
        return replace(self, fibres=self.fibres * factors)

    def weakened(self, parcel: int, severity: float) -> "SimulatedParticipant":
        """Return a copy that has lost the share `severity` of the fibres in a parcel's bundle."""
        share_lost = np.where(np.arange(len(self.fibres)) == parcel, severity, 0.0)
        return replace(self, fibres=self.fibres * (1 - share_lost))

    def lesioned(self, parcel: int, severity: float) -> "SimulatedParticipant":
        """Return a copy with a lesion of radius `severity` * 15 mm, halfway along a bundle."""
        radius_mm = severity * _MAX_LESION_RADIUS_MM
        return replace(self, lesion_sphere=(self.bundles.middle_of(parcel), radius_mm))

    def _in_lesion(self, points: NDArray[np.floating]) -> NDArray[np.float32]:
        """Return the partial volume of the lesion, from 0 to 1, at points of the template."""
        if not self.lesion_sphere:
            return np.zeros(points.shape[:-1], np.float32)
        centre, radius = self.lesion_sphere
        return ramp(np.linalg.norm(points - centre, axis=-1), radius + 1, radius - 1)

    def lesion(self, pose: Affine, voxel_mm: float = 1.0) -> Image:
        """Return the simulated lesion's mask in scanner space, which is empty without one."""
        grid = scanner_grid(voxel_mm)
        return Image(self._in_lesion(self.to_template(grid.points(), pose)) > 0.5, grid.affine)

    def to_template(self, points: NDArray[np.floating], pose: Affine) -> NDArray[np.float32]:
        """Map (..., 3) points of the scanner to the template, in mm."""
        head = (apply_affine(pose, points) * self.scale + _BRAIN_CENTRE).astype(np.float32)
        return head + np.sin(head @ self.wave_vectors.T + self.wave_phases) @ self.wave_amplitudes

    def t1w(self, pose: Affine, rng: np.random.Generator, voxel_mm: float = 1.0) -> Image:
        """Simulate a T1w of the whole head, with a bias field and Rician noise."""
        grid = scanner_grid(voxel_mm)
        points = grid.points()
        bias = np.exp(points @ rng.normal(0, 1e-3, 3).astype(np.float32))
        points = self.to_template(points, pose)
        darkening = 1 - (1 - _LESION_T1W_FACTOR) * self._in_lesion(points)
        clean = values_at(template_head().t1w, points) * bias * darkening
        return Image(1000 * add_rician_noise(clean, _T1W_NOISE_SD, rng), grid.affine)

    def parcels(self, pose: Affine, voxel_mm: float = 1.0) -> Image:
        """Return a label image of the simulated true parcels, numbered like those of behrens7."""
        grid = scanner_grid(voxel_mm)
        head = template_head()
        points = grid.points()
        centre = np.linalg.inv(pose)[:3, 3].astype(np.float32)
        near = np.linalg.norm(points - centre, axis=-1) < _THALAMUS_WITHIN_MM
        points = self.to_template(points[near], pose)
        csf = values_at(head.tissues, points)[:, 2]
        inside = (values_at(head.thalamus, points) > 0.5) & (csf <= 0.5)
        labels = np.zeros(len(points), np.int16)
        labels[inside] = self.bundles.parcel_at(points[inside])
        return Image(near, grid.affine).filled(labels)

    def _stick_directions(
        self,
        in_scanner: NDArray[np.floating],
        in_template: NDArray[np.floating],
        thalamus: NDArray[np.floating],
        pose: Affine,
    ) -> NDArray[np.floating]:
        """Return (voxels, 1, 3) fibre directions in the scanner's axes.

        The bundles' directions are carried back from the template by the warp's Jacobian matrix.
        """
        template_directions = self.bundles.direction_at(in_template, thalamus > 0.1)
        steps = [self.to_template(in_scanner + axis, pose) - in_template for axis in np.eye(3)]
        jacobians = np.stack(steps, axis=-1)
        directions = np.linalg.solve(jacobians, template_directions[..., None])[:, None, :, 0]
        directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
        return directions

    def _fraction_and_diffusivity(
        self,
        in_template: NDArray[np.floating],
        white_and_grey: NDArray[np.floating],
        thalamus: NDArray[np.floating],
    ) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
        """Return the stick fraction and diffusivity (mm^2/s) of each voxel's brain tissue.

        `white_and_grey` (voxels, 2) are the shares of that tissue's b=0 signal.
        """
        tissue_fraction = white_and_grey @ _STICK_FRACTION[:2]
        fraction = tissue_fraction * (1 - thalamus) + _THALAMIC_FRACTION * thalamus
        # Diffusivity follows the healthy fraction, from grey matter's value to white matter's.
        diffusivity = np.interp(fraction, _STICK_FRACTION[1::-1], _DIFFUSIVITY[1::-1])

        lesion = self._in_lesion(in_template)
        fibres = self.fibres[self.bundles.bundle_at(in_template)]
        fraction = fraction * (thalamus + fibres * (1 - thalamus)) * (1 - lesion)
        diffusivity += lesion * (_LESION_DIFFUSIVITY - diffusivity)
        return fraction, diffusivity

    def dwi_volumes(
        self, gradients: Gradients, grid: Grid, pose: Affine, snr: float, rng: np.random.Generator
    ) -> Iterator[NDArray[np.float32]]:
        """Simulate a diffusion scan from the ball-and-stick model, with Rician noise.

        Parameters
        ----------
        gradients : Gradients
        grid : Grid
            The scan's voxels, usually from `scanner_grid`.
        pose : (4, 4) array
            Maps points of the scanner to the head.
        snr : float
            The signal-to-noise ratio of white matter at b=0, whose signal is 1000.
        rng : numpy.random.Generator

        Yields
        ------
        (x, y, z) array
            One volume for each gradient.
        """
        head = template_head()
        in_scanner = grid.points()
        in_template = self.to_template(in_scanner, pose)
        tissues = values_at(head.tissues, in_template)
        inside = tissues.sum(axis=-1) > 0.01
        in_scanner = in_scanner[inside]
        in_template = in_template[inside]
        tissues = tissues[inside]
        thalamus = values_at(head.thalamus, in_template)
        directions = self._stick_directions(in_scanner, in_template, thalamus, pose)

        # White and grey matter share one ball and stick. CSF and scalp diffuse isotropically.
        s0 = tissues * _S0
        brain_s0 = s0[:, :2].sum(axis=1)
        white_and_grey = s0[:, :2] / np.maximum(brain_s0, 1e-6)[:, None]
        fraction, diffusivity = self._fraction_and_diffusivity(
            in_template, white_and_grey, thalamus
        )
        for index in range(len(gradients)):
            gradient = gradients[index : index + 1]
            attenuation = sticks_signal(gradient, directions, fraction[:, None], diffusivity)[:, 0]
            clean = np.zeros(grid.shape, np.float32)
            clean[inside] = brain_s0 * attenuation
            clean[inside] += s0[:, 2:] @ np.exp(-gradient.bvals[0] * _DIFFUSIVITY[2:])
            yield 1000 * add_rician_noise(clean, 1 / snr, rng)
