"""Small simulated data with known answers."""

import numpy as np

from dti_connect import FitSettings, Image, save_image
from dti_connect.io.gradients import write_bvals_bvecs
from dti_connect.io.scans import Scan
from dti_connect.kernels.packing import pack_directions
from dti_connect.orientation.calibration import eigenvalues_for
from dti_connect.orientation.field import OrientationField
from dti_connect.orientation.fitting import sample_orientations
from dti_connect.orientation.scan_voxels import ScanVoxels
from dti_connect.simulate.signal import add_rician_noise, spiral_gradients, sticks_signal

TWO_MM = np.diag([2.0, 2.0, 2.0, 1.0])
QUICK_FIT = FitSettings(burn_in=200, samples=20, thinning=5)


def unit(vectors):
    vectors = np.asarray(vectors, float)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def degrees_between(a, b):
    return np.degrees(np.arccos(np.abs(np.sum(a * b, axis=-1)).clip(0, 1)))


def box(shape, *ranges, affine=TWO_MM):
    data = np.zeros(shape, bool)
    data[ranges] = True
    return Image(data, affine)


def field_of(directions, fractions=0.3, mask=None, affine=TWO_MM):
    """A field from (x, y, z, samples, fibres, 3) vectors."""
    mask = np.ones(directions.shape[:3], bool) if mask is None else mask
    shares = np.broadcast_to(np.float16(fractions), directions.shape[:5])
    return OrientationField(Image(mask, affine), pack_directions(directions[mask]), shares[mask])


def uniform_field(shape, *fibres, fractions=0.3):
    return field_of(np.broadcast_to(unit(fibres), (*shape, 1, len(fibres), 3)), fractions)


def fit_voxels(signal, gradients, n_threads=2, collapsed=False, **settings):
    """Fit the rows of `signal` as a line of voxels."""
    scan = Scan(Image(signal[:, None, None], np.eye(4)), gradients)
    mask = Image(np.ones((len(signal), 1, 1), bool), np.eye(4))
    return sample_orientations(
        ScanVoxels.of_scan(scan, mask),
        FitSettings(**settings),
        collapsed=collapsed,
        n_threads=n_threads,
    )


class Fan:
    """Oblique fibres that fan out from a seed block to three targets on a sphere.

    It has no symmetry, so any flipped or swapped axis sends streamlines astray.
    """

    origin = np.array([-22.0, -20.0, -16.0])
    axes = unit([[1, 0.55, 0.5], [0.6, 1, 0.45], [0.6, 0.55, 1]])
    gradients = spiral_gradients(24, n_unweighted=2)

    def sector(self, points):
        return (unit(points - self.origin) @ self.axes.T).argmax(axis=-1) + 1

    def radius(self, points):
        return np.linalg.norm(points - self.origin, axis=-1)

    def grid(self, rotation=None, size=2.0):
        shape = (round(44 / size), round(40 / size), round(36 / size))
        affine = np.diag([size, size, size, 1])
        if rotation is not None:
            affine[:3, :3] = rotation @ affine[:3, :3]
        affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
        return Image(np.ones(shape, bool), affine)

    def scan(self, rotation=None, seed=0):
        grid = self.grid(rotation)
        directions = unit(grid.true_points() - self.origin)[:, None]
        clean = sticks_signal(self.gradients, directions, 0.6, 1.3e-3)
        noisy = 500 * add_rician_noise(clean, 1 / 30, np.random.default_rng(seed))
        return Scan(grid.filled(noisy), self.gradients)

    def masks(self):
        """Seeds, their true labels, and the targets, on a 1 mm grid of their own."""
        grid = self.grid(size=1.0)
        points = grid.grid.points()
        seeds = np.linalg.norm(points - (self.origin + 24 * unit(self.axes.sum(0))), axis=-1) < 4
        shell = (self.radius(points) > 35) & (self.radius(points) < 40)
        targets = [grid.with_data(shell & (self.sector(points) == n)) for n in (1, 2, 3)]
        return grid.with_data(seeds), grid.with_data(seeds * self.sector(points)), targets


def write_scan(scan, stem):
    save_image(scan.image, f"{stem}.nii.gz")
    write_bvals_bvecs(scan.gradients, f"{stem}.bval", f"{stem}.bvec", scan.image.affine)
    return f"{stem}.nii.gz"


def reoriented(image, codes):
    """The same image, stored with axes such as ``LPS``."""
    axes = {"R": 0, "L": 0, "A": 1, "P": 1, "S": 2, "I": 2}
    affine = np.zeros((4, 4))
    affine[3, 3] = 1
    for column, code in enumerate(codes):
        affine[axes[code], column] = 1 if code in "RAS" else -1
    return image.oriented_like(affine)


def tensor_signal(gradients, axes, fa):
    """(voxels, volumes) of equal, axially symmetric tensors along (voxels, fibres, 3)."""
    along, across = eigenvalues_for(fa)
    diffusivity = across + (along - across) * (axes @ gradients.bvecs.T) ** 2
    return np.exp(-gradients.bvals * diffusivity).mean(axis=1)


def tensor_scan(axes, fa, gradients, snr, affine=TWO_MM, seed=0):
    """A scan of (x, y, z, fibres, 3) axes, and its mask: where the first axis is not zero."""
    mask = Image(axes[..., 0, :].any(axis=-1), affine)
    clean = tensor_signal(gradients, axes[mask.data], fa)
    noisy = 100 * add_rician_noise(clean, 1 / snr, np.random.default_rng(seed))
    return Scan(mask.filled(noisy), gradients), mask
