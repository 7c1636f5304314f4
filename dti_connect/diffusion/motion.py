"""Describe the head motion and eddy currents of each volume of a scan, and undo them.

`motion_estimation` finds them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from ..errors import warn
from ..io.gradients import Gradients
from ..io.scans import Scan
from ..parallel import map_chunks
from ..space.images import Affine, Image
from ..space.intensities import finite
from ..space.resampling import resample
from .unwarping import Unwarping

_PREDICTION_RIDGE = 0.15
_LARGE_DISPLACEMENT_MM = 3.0
"""A scan gets a warning if its mean framewise displacement is larger than this."""
_HEAD_RADIUS_MM = 50
"""Framewise displacement counts rotations as arcs on a sphere this large (Power et al. 2012)."""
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

    def aligned(self, image: Image, volume: int) -> Image:
        """Return an image with an affine that undoes a volume's motion. Nothing is interpolated."""
        return image.moved(np.linalg.inv(self.transform(volume)))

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


def rigid_transform(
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


def _aligned_volume(scan: Scan, index: int, motion: Motion) -> Image:
    """Return one volume, with only finite values, and with an affine that undoes its motion."""
    return motion.aligned(scan.image.with_data(finite(scan.image.data[..., index])), index)


def _resampled_volume(scan: Scan, index: int, motion: Motion, order: int) -> NDArray[np.float32]:
    """Return one volume with its motion undone, interpolated onto the scan's grid."""
    return resample(_aligned_volume(scan, index, motion), scan.image.grid, order, extend=True).data


def sample_of(volumes: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return enough of these volumes for a mean image: every one, unless there are 16 or more."""
    return volumes[:: max(1, len(volumes) // 8)]


def aligned_mean(
    scan: Scan, volumes: NDArray[np.intp], motion: Motion, n_threads: int = 1
) -> Image:
    """Return the motion-corrected mean of these volumes. Of 16 or more, only a sample is used."""
    sample = sample_of(volumes)
    total = sum(map_chunks(lambda n: _resampled_volume(scan, n, motion, 1), sample, n_threads))
    return scan.image.with_data(np.asarray(total) / len(sample))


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
        np.maximum(values, 0, out=scan.image.data[..., index])

    list(map_chunks(correct_volume, range(len(scan.gradients)), n_threads))
    bvecs = np.einsum("vji,vj->vi", motion.rigid[:, :3, :3], scan.gradients.bvecs)
    return Scan(scan.image, Gradients(scan.gradients.bvals, bvecs))
