"""Regularised directions and the fascicles that are linked from them (Poupon et al. 1999)."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dti_connect import (
    FascicleSettings,
    FitSettings,
    Image,
    fascicle_census,
    find_fascicles,
    fit_orientations,
    load_mask,
    load_scan,
)
from dti_connect.io.scans import Scan
from dti_connect.kernels.fascicles import Lattice
from dti_connect.orientation.regularisation import TensorImage, regularise, sphere_axes
from dti_connect.simulate.signal import spiral_gradients
from dti_connect.tracking.fascicles import Fascicles
from tests.phantoms import box, degrees_between, reoriented, tensor_scan, unit
from tests.twins import fascicles as twin

GRADIENTS = spiral_gradients(20)
OBLIQUE = np.eye(4)
OBLIQUE[:3, :3] = Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix() * [1.9, 1.9, 2.8]


def random_image(seed, shape=(4, 3, 3)):
    rng = np.random.default_rng(seed)
    axes = unit(rng.normal(size=(*shape, 1, 3))) * (rng.random((*shape, 1, 1)) < 0.85)
    return TensorImage.fit(*tensor_scan(axes, 0.6, GRADIENTS, 20, OBLIQUE, seed))


def by_voxel(mask, rows):
    return dict(zip(map(tuple, np.argwhere(mask.data)), rows, strict=True))


def test_the_162_directions_cover_the_sphere():
    probes = unit(np.random.default_rng(0).normal(size=(5000, 1, 3)))
    assert len(sphere_axes()) == 81
    assert degrees_between(probes, sphere_axes()).min(axis=1).max() < 11


@pytest.mark.parametrize(("seed", "alpha"), [(0, 1), (1, 10), (2, 0.1)])
def test_the_energy_is_the_papers_never_rises_and_ends_in_a_minimum(seed, alpha):
    image = random_image(seed)
    directions, energies = regularise(image, alpha)
    assert len(energies) > 1
    assert (np.diff(energies) < 0).all()
    vectors = image.tensors.eigenvectors
    axes = image.mask.affine[:3, :3]
    tensors = by_voxel(
        image.mask, np.einsum("vk,vki,vkj->vij", image.tensors.eigenvalues, vectors, vectors)
    )
    found = by_voxel(image.mask, directions)
    assert energies[-1] == pytest.approx(twin.energy(found, tensors, axes, alpha))
    rng = np.random.default_rng(seed)
    for site in rng.choice(len(found), 12):
        voxel = list(found)[site]
        nearby = sphere_axes()[
            np.argsort(degrees_between(sphere_axes(), found[voxel]))[rng.integers(1, 7)]
        ]
        assert twin.energy(found | {voxel: nearby}, tensors, axes, alpha) > energies[-1] - 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_best_neighbours_equal_their_twin_on_anisotropic_voxels(seed):
    image = random_image(seed, (5, 5, 4))
    directions = image.tensors.eigenvectors[:, 0]
    lattice = Lattice(image.mask.data, image.mask.affine)
    best, bends, _ = lattice.best_neighbours(directions, np.pi / 4)
    voxels = list(map(tuple, np.argwhere(image.mask.data)))
    expected = twin.best_links(
        by_voxel(image.mask, directions), image.mask.affine[:3, :3], np.pi / 4
    )
    assert {
        (voxels[n], 1 - 2 * side): (
            voxels[lattice.neighbours[n, best[n, side]]],
            pytest.approx(bends[n, side]),
        )
        for n, side in np.argwhere(best >= 0)
    } == expected


def fork(max_bend=0):
    """Return the fascicles of a line along x, which a diagonal branch leaves at x = 3."""
    directions = np.zeros((7, 4, 1, 3))
    directions[:, 0] = [1, 0, 0]
    for step in (1, 2, 3):
        directions[3 + step, step] = unit([-1, -1, 0])
    mask = Image(directions.any(axis=-1), np.eye(4))
    return Fascicles(mask, directions[mask.data], FascicleSettings(max_bend=max_bend))


def test_a_fork_by_hand():
    assert fork().census() == {"node": 6, "junction": 1, "gate": 3, "pathological": 0}
    assert fork().sites().data[3, 0, 0] == 2
    assert sorted(map(len, fork().chains())) == [3, 7]
    trunk, branch = (box((7, 4, 1), *place, affine=np.eye(4)) for place in ((0, 0), (6, 3)))
    assert fork().propagate(trunk)[0].data[6, [0, 3]].all()
    assert fork(max_bend=20).propagate(trunk)[0].data[6, [0, 3], 0].tolist() == [True, False]
    # From one branch it goes on down the trunk, and does not turn back up the other.
    assert fork().propagate(branch)[0].data[[0, 6], 0, 0].tolist() == [True, False]


def branching(affine):
    """Simulate a trunk along y whose halves bend smoothly apart, to 35 degrees."""
    shape = np.rint([72, 64, 16] / np.diag(affine)[:3]).astype(int)
    x, y, _ = np.moveaxis(box(shape, affine=affine).grid.points() - [35, 20, 0], -1, 0)
    slope = 0.7 * np.clip(y / 16, 0, 1)
    past = np.maximum(y, 0)
    inner = np.where(past < 16, 0.7 * past**2 / 32, 0.7 * (past - 8))
    inside = (np.abs(x) >= inner) & (np.abs(x) <= inner + 9)
    axes = unit(np.stack([np.sign(x) * slope, 1 + 0 * x, 0 * x], axis=-1)) * inside[..., None]
    return *tensor_scan(axes[..., None, :], 0.45, GRADIENTS, 7, affine), axes[inside], x, y


@pytest.mark.parametrize("size", [(2, 2, 2), (1.875, 1.875, 2.8)])
def test_on_a_noisy_branching_the_error_falls_and_both_branches_are_reached(size):
    scan, mask, truth, x, y = branching(np.diag([*size, 1]))
    plain, smooth = (find_fascicles(scan, mask, alpha=a, white_matter=mask) for a in (None, 1))
    before, after = (degrees_between(found.directions, truth).mean() for found in (plain, smooth))
    endings = smooth.propagate(mask.with_data(mask.data & (y < -17)))[1].data
    print(before, after, plain.census(), smooth.census())
    assert after < 0.7 * before
    assert (endings & (x < 0) & (y > 32)).any()
    assert (endings & (x > 0) & (y > 32)).any()


def test_the_model_is_the_same_map_however_the_scan_is_stored():
    scan, mask, *_ = branching(np.diag([2, 2, 3, 1]))
    turned = Scan(reoriented(scan.image, "PIL"), scan.gradients)
    field = fit_orientations(turned, mask, FitSettings(model="regularised"), white_matter=mask)
    found = field.map("direction1").canonical().data[mask.data]
    assert (
        degrees_between(found, find_fascicles(scan, mask, white_matter=mask).directions).max() < 0.1
    )


def test_on_a_real_scan_pathological_sites_halve_and_nodes_grow(real_data):
    scan = load_scan(real_data / "data/siemens_2mm/sub-01/dwi/sub-01_dwi.nii.gz")
    [mask] = real_data.glob("reference/siemens_2mm*/mask.nii.gz")
    after, before = fascicle_census(scan, load_mask(mask), alphas=[1])
    assert after["pathological"] < before["pathological"] / 2
    assert after["node"] > before["node"]
