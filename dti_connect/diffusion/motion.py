"""Correct head motion and eddy currents by an affine registration of each volume.

As in FSL's eddy, each volume is matched by least squares to what the other volumes of its shell
predict for its gradient direction. Eddy currents are modelled as a stretch and a shear. A shift
that they cause cannot be told from a shift of the head, and counts as motion.

Lengths here are multiples of `unit_mm`, which is 2 mm for a human brain and less for a smaller one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from ..errors import warn
from ..io.gradients import Gradients
from ..io.scans import Scan
from ..parallel import map_chunks
from ..registration.brains import working_voxel_mm
from ..registration.levels import ImagePair
from ..registration.linear import register_linear
from ..space.images import Affine, Image, apply_affine
from ..space.morphology import dilate, erode
from ..space.resampling import resample, smooth, values_at
from .unwarping import Unwarping

_SMOOTHING_SIGMAS = (3.0, 1.5, 0.8, 0.8, 0.8)
"""The smoothing in each pass over a shell, in multiples of `unit_mm`."""
_MAX_ITERATIONS = 6
"""The most Gauss-Newton steps for one volume in one pass."""
_N_SAMPLE_POINTS = 24_000
_PREDICTION_RIDGE = 0.15
_EDGE_VOXELS = 1.5
"""No sample point lies closer than this to the edge of the field of view."""
_LARGE_DISPLACEMENT_MM = 3.0
"""A scan gets a warning if its mean framewise displacement is larger than this."""
_HEAD_RADIUS_MM = 50
"""Framewise displacement counts rotations as arcs on a sphere this large (Power et al. 2012)."""
_EDDY_BASIS = np.array(
    [np.outer(a, b) + np.outer(b, a) for a, b in combinations_with_replacement(np.eye(3), 2)]
)
"""The (6, 3, 3) stretches and shears whose weighted sum is a volume's eddy-current distortion."""
_MOTION_COLUMNS = (
    "trans_x",
    "trans_y",
    "trans_z",
    "rot_x",
    "rot_y",
    "rot_z",
    "framewise_displacement",
    "strain",
)


@dataclass(frozen=True)
class Motion:
    """The head motion and eddy-current distortion of each volume of a scan.

    Together they map points of the corrected scan to points of each acquired volume.
    """

    centre: NDArray[np.float64]
    """The (3,) centre of the brain in world mm, about which rotations and stretches act."""
    rigid: NDArray[np.float64]
    """The (volumes, 4, 4) rigid motion of the head."""
    eddy_deformation: NDArray[np.float64]
    """The (volumes, 3, 3) eddy-current stretch and shear, which is applied before the motion."""

    @classmethod
    def none(cls, mask: Image, n_volumes: int) -> "Motion":
        """Return no motion and no eddy currents, for a scan with this brain mask."""
        return cls(
            centre=mask.true_points().mean(axis=0),
            rigid=np.tile(np.eye(4), (n_volumes, 1, 1)),
            eddy_deformation=np.zeros((n_volumes, 3, 3)),
        )

    @classmethod
    def joined(cls, parts: Sequence["Motion"]) -> "Motion":
        """Return the motion of a whole scan, from that of its consecutive parts."""
        return cls(
            centre=parts[0].centre,
            rigid=np.concatenate([part.rigid for part in parts]),
            eddy_deformation=np.concatenate([part.eddy_deformation for part in parts]),
        )

    def transform(self, volume: int) -> Affine:
        """Return the affine from points of the corrected scan to points of one acquired volume."""
        eddy = np.eye(4)
        eddy[:3, :3] += self.eddy_deformation[volume]
        eddy[:3, 3] = -self.eddy_deformation[volume] @ self.centre
        return self.rigid[volume] @ eddy

    def rigid_parameters(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the (volumes, 3) translations in mm, and the rotation vectors in radians."""
        translations = self.rigid[:, :3, :3] @ self.centre + self.rigid[:, :3, 3] - self.centre
        rotations = Rotation.from_matrix(self.rigid[:, :3, :3]).as_rotvec()
        return translations, rotations

    def rows(self) -> list[dict[str, Any]]:
        """Return the rows of the motion table, one for each volume.

        They hold the translation in mm, the rotation in radians, the framewise displacement in mm
        from the previous volume, and the size of the eddy-current stretch and shear ("strain").
        """
        translations, rotations = self.rigid_parameters()
        parameters_mm = np.c_[translations, _HEAD_RADIUS_MM * rotations]
        displacements = np.abs(np.diff(parameters_mm, axis=0)).sum(axis=1)
        eddy_sizes = np.linalg.norm(self.eddy_deformation, axis=(1, 2))
        table = np.c_[translations, rotations, np.r_[np.nan, displacements], eddy_sizes]
        return [dict(zip(_MOTION_COLUMNS, row, strict=True)) for row in table]

    def summary(self) -> dict[str, float]:
        """Return the mean and largest framewise displacement in mm, and warn of a large mean."""
        displacements = [row["framewise_displacement"] for row in self.rows()[1:]]
        mean = np.mean(displacements)
        if mean > _LARGE_DISPLACEMENT_MM:
            warn(
                f"Head motion or eddy currents shifted the head by {mean:.1f} mm between volumes "
                "on average. The volumes were realigned, but check the result in the report."
            )
        return {
            "MeanDisplacement": round(float(mean), 2),
            "MaxDisplacement": round(float(max(displacements)), 2),
        }


def _rigid_transform(
    translation: NDArray[np.floating], rotation: NDArray[np.floating], centre: NDArray[np.floating]
) -> Affine:
    """Return the affine that rotates about `centre` by a rotation vector, and then translates."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(rotation).as_matrix()
    matrix[:3, 3] = centre + translation - matrix[:3, :3] @ centre
    return matrix


def prediction_weights(bvecs: NDArray[np.floating]) -> NDArray[np.float64]:
    """Return the (volumes, volumes) weights that predict each volume of a shell from the others.

    The shell's mean would be a poor prediction: at high b, the contrast of each direction would be
    mistaken for motion. The kernel is the sum of a constant, the second-order harmonics, and a term
    for the sharper detail at high b.
    """
    identity = np.eye(len(bvecs))
    squared_cosines = (bvecs @ bvecs.T) ** 2
    kernel = 100 + 1.5 * squared_cosines + 1.5 * np.exp(5 * (squared_cosines - 1))
    precision = np.linalg.inv(kernel + _PREDICTION_RIDGE * identity)
    return identity - precision / np.diag(precision)[:, None]


def _finite_volume(scan: Scan, index: int) -> Image:
    """Return one volume of a scan, with zeros in place of values that are not finite."""
    data = scan.image.data[..., index]
    if not np.isfinite(data.sum()):
        data = np.nan_to_num(data, posinf=0, neginf=0)
    return scan.image.with_data(data)


def _aligned_volume(scan: Scan, index: int, motion: Motion) -> Image:
    """Return one volume with an affine that undoes its motion. Nothing is interpolated."""
    return _finite_volume(scan, index).moved(np.linalg.inv(motion.transform(index)))


def _resampled_volume(scan: Scan, index: int, motion: Motion, order: int) -> NDArray[np.float32]:
    """Return one volume with its motion undone, interpolated onto the scan's grid."""
    return resample(_aligned_volume(scan, index, motion), scan.image.grid, order, extend=True).data


def aligned_mean(scan: Scan, volumes: NDArray[np.intp], motion: Motion) -> Image:
    """Return the motion-corrected mean of these volumes. Of 16 or more, only a sample is used."""
    sample = volumes[:: max(1, len(volumes) // 8)]
    total = sum(_resampled_volume(scan, index, motion, order=1) for index in sample)
    return scan.image.with_data(np.asarray(total) / len(sample))


def _sample_points(mask: Image, unit_mm: float) -> NDArray[np.float32]:
    """Return (n, 3) random world points in and around the brain, at which volumes are compared.

    They lie off the voxel centres, and away from the edges of the field of view.
    """
    rng = np.random.default_rng(0)
    candidates = np.argwhere(dilate(mask, 2 * unit_mm).data).astype(float)
    chosen = rng.integers(len(candidates), size=_N_SAMPLE_POINTS)
    jitter = rng.uniform(-0.5, 0.5, (_N_SAMPLE_POINTS, 3))
    voxels = candidates[chosen] + jitter
    upper_limit = np.array(mask.data.shape) - 1 - _EDGE_VOXELS
    away_from_edges = (voxels > _EDGE_VOXELS) & (voxels < upper_limit)
    voxels = voxels[away_from_edges.all(axis=1)]
    storage_order = np.lexsort(np.rint(voxels).T)
    return apply_affine(mask.affine, voxels[storage_order]).astype(np.float32)


def _weighted_least_squares(
    derivatives: NDArray[np.floating], samples: NDArray[np.floating], brightness: np.floating
) -> NDArray[np.floating]:
    """Return the (parameters, points) matrix that turns residuals into a Gauss-Newton step."""
    # Where the signal varies with the gradient direction, it says little about position.
    variance = samples.var(axis=0)
    floored_variance = variance + 2 * np.median(variance) + 1e-6 * brightness**2
    weighted = derivatives / floored_variance[:, None]
    return np.linalg.pinv(weighted.T @ derivatives, hermitian=True) @ weighted.T


@dataclass(frozen=True)
class _ShellAlignment:
    """Aligns the volumes of one shell with each other, updating `motion` *in place*.

    A volume's parameters are 3 translations, 3 rotations, a weight for each matrix of `eddy_basis`,
    and last a change of brightness.
    """

    scan: Scan
    volumes: NDArray[np.intp]
    points: NDArray[np.float32]
    eddy_basis: NDArray[np.float64]
    unit_mm: float
    motion: Motion
    n_threads: int

    def run(self) -> None:
        """Align the volumes in several passes, from heavy smoothing to light."""
        weights = prediction_weights(self.scan.gradients.bvecs[self.volumes]).astype(np.float32)
        eddy = self.motion.eddy_deformation
        for sigma in _SMOOTHING_SIGMAS:
            self._align_once(sigma * self.unit_mm, weights)
            # Only differences can be measured, and eddy currents average out over the directions.
            eddy[self.volumes] -= eddy[self.volumes].mean(axis=0)

    def _align_once(self, sigma_mm: float, weights: NDArray[np.float32]) -> None:
        """Register each volume in turn to its prediction from the other volumes."""
        mean = smooth(aligned_mean(self.scan, self.volumes, self.motion), sigma_mm)
        mean_values = values_at(mean, self.points)
        brightness = mean_values.mean()
        derivatives = self._signal_derivatives(mean, mean_values)
        samples = np.stack(list(map(self._sample, self._smoothed(sigma_mm), self.volumes)))
        samples *= brightness / np.maximum(samples.mean(axis=1, keepdims=True), 1e-30)
        solver = _weighted_least_squares(derivatives, samples, brightness)

        smoothed = self._smoothed(sigma_mm)
        for row, (index, image) in enumerate(zip(self.volumes, smoothed, strict=True)):
            prediction = weights[row] @ samples
            for _ in range(_MAX_ITERATIONS):
                step = solver @ (prediction - samples[row])
                self._take_step(index, step)
                values = self._sample(image, index)
                samples[row] = values * brightness / max(values.mean(), 1e-30)
                if self._is_negligible(step):
                    break

    def _smoothed(self, sigma_mm: float) -> Iterator[Image]:
        """Yield each volume smoothed. Other threads smooth the next ones while it is in use."""

        def smooth_volume(index: int) -> Image:
            return smooth(_finite_volume(self.scan, index), sigma_mm)

        return map_chunks(smooth_volume, self.volumes, self.n_threads)

    def _sample(self, image: Image, index: int) -> NDArray[np.float32]:
        """Return an image's values at the sample points, after undoing volume `index`'s motion."""
        aligned = image.moved(np.linalg.inv(self.motion.transform(index)))
        return values_at(aligned, self.points, extend=True)

    def _signal_derivatives(
        self, mean: Image, mean_values: NDArray[np.floating]
    ) -> NDArray[np.floating]:
        """Return the (points, parameters) derivatives of the shell's mean image."""
        offsets = self.points - self.motion.centre
        slopes_per_voxel = mean.with_data(np.stack(np.gradient(mean.data), axis=-1))
        slopes = values_at(slopes_per_voxel, self.points) @ np.linalg.inv(mean.affine[:3, :3])
        by_rotation = np.cross(offsets, slopes)
        by_eddy_currents = np.einsum("pi,kij,pj->pk", slopes, self.eddy_basis, offsets)
        return np.column_stack([slopes, by_rotation, by_eddy_currents, mean_values])

    def _take_step(self, index: int, step: NDArray[np.floating]) -> None:
        """Add a step of the parameters to one volume's motion and eddy-current distortion."""
        rigid_step = _rigid_transform(step[:3], step[3:6], self.motion.centre)
        self.motion.rigid[index] = self.motion.rigid[index] @ rigid_step
        self.motion.eddy_deformation[index] += np.tensordot(step[6:-1], self.eddy_basis, 1)

    def _is_negligible(self, step: NDArray[np.floating]) -> bool:
        """Return whether a step of the parameters is so small that the volume has converged."""
        radius_mm = 25 * self.unit_mm
        movements_mm = np.r_[step[:3], radius_mm * step[3:-1]]
        return bool(np.abs(movements_mm).max() < 0.005 * self.unit_mm)


def _without_bias(image: Image, mask: Image, unit_mm: float) -> Image:
    """Return an image divided by its local mean in the brain, which removes the coil's bias."""
    bias = smooth(image.with_data(image.data * mask.data), 8 * unit_mm).data
    bias = bias / np.maximum(smooth(mask, 8 * unit_mm).data, 1e-3)
    return image.with_data(image.data / np.maximum(bias, 0.05 * np.median(bias[mask.data])))


def _register_shell_means(
    fixed: Image, moving: Image, mask: Image, unit_mm: float, n_threads: int
) -> Affine:
    """Return the rigid map from points of one shell's mean image to points of another's."""
    # The brain's edge is left out, because the CSF around it is visible only at b=0. Padding makes
    # the mask erode also where the field of view truncates it.
    padded = mask.with_data(np.pad(mask.data, 1))
    inner = mask.with_data(erode(padded, 4 * unit_mm).data[1:-1, 1:-1, 1:-1])
    # Shells differ in contrast, so a local correlation of either sign counts as a match.
    pair = ImagePair(fixed, moving, inner, any_sign=True, n_threads=n_threads)
    finest_mm = max(unit_mm, float(np.cbrt(mask.grid.voxel_volume)))
    affine, _ = register_linear(pair, np.eye(4), [2 * finest_mm, finest_mm], rigid=True)
    return affine


def estimate_motion(scan: Scan, mask: Image, n_threads: int = 1) -> Motion:
    """Estimate each volume's head motion and eddy-current distortion.

    The volumes of each shell are aligned with each other. Each shell is then aligned rigidly to the
    shell below it.

    Parameters
    ----------
    scan : Scan
        The (x, y, z, volumes) image and its gradients.
    mask : Image
        The (x, y, z) boolean brain mask, on the scan's grid.
    n_threads : int
        The number of threads. It does not change the result.

    Returns
    -------
    Motion
        The transforms in world mm, relative to the head's median position.
    """
    scan = Scan(scan.image.canonical(), scan.gradients)
    mask = mask.canonical()
    motion = Motion.none(mask, len(scan.gradients))
    unit_mm = working_voxel_mm(mask)
    points = _sample_points(mask, unit_mm)
    shell_numbers = scan.gradients.shell_numbers

    def shell_mean(volumes: NDArray[np.intp]) -> Image:
        return _without_bias(aligned_mean(scan, volumes, motion), mask, unit_mm)

    previous_mean: Image | None = None
    for shell in range(shell_numbers.max() + 1):
        volumes = np.flatnonzero(shell_numbers == shell)
        if len(volumes) > 1:
            eddy_basis = _EDDY_BASIS if shell > 0 else _EDDY_BASIS[:0]  # none at b=0
            _ShellAlignment(scan, volumes, points, eddy_basis, unit_mm, motion, n_threads).run()
        if previous_mean is not None:
            between_shells = _register_shell_means(
                previous_mean, shell_mean(volumes), mask, unit_mm, n_threads
            )
            motion.rigid[volumes] = motion.rigid[volumes] @ between_shells
        previous_mean = shell_mean(volumes)

    translations, rotations = motion.rigid_parameters()
    median_position = _rigid_transform(
        np.median(translations, axis=0), np.median(rotations, axis=0), motion.centre
    )
    motion.rigid[:] = motion.rigid @ np.linalg.inv(median_position)
    return motion


def undo_motion(
    scan: Scan, motion: Motion, n_threads: int = 1, unwarping: Unwarping | None = None
) -> Scan:
    """Resample each volume *in place* to undo its motion and eddy currents, and rotate its bvec.

    The interpolation uses cubic splines. With `unwarping`, the same resampling also corrects the
    susceptibility distortion.
    """

    def correct_volume(index: int) -> None:
        if unwarping:
            values = unwarping.apply(_aligned_volume(scan, index, motion), order=3)
        else:
            values = _resampled_volume(scan, index, motion, order=3)
        scan.image.data[..., index] = np.maximum(values, 0)

    list(map_chunks(correct_volume, range(len(scan.gradients)), n_threads))
    bvecs = np.einsum("vji,vj->vi", motion.rigid[:, :3, :3], scan.gradients.bvecs)
    return Scan(scan.image, Gradients(scan.gradients.bvals, bvecs))
