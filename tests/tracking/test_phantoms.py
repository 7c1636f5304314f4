"""Fit and track simulated scans, and compare the parcels with the truth."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dti_connect import Image, TrackingSettings, fit_orientations, load_scan, track
from dti_connect.io.scans import Scan
from dti_connect.parcellation.winners import winner_takes_all
from dti_connect.simulate.signal import add_rician_noise, spiral_gradients, sticks_signal
from dti_connect.space.resampling import resample
from dti_connect.tracking.parcel_paths import map_parcel_paths
from tests.phantoms import QUICK_FIT, TWO_MM, Fan, box, reoriented, write_scan

FAN = Fan()
SEEDS, TRUTH, TARGETS = FAN.masks()
SETTINGS = TrackingSettings(streamlines=300)


def fit(scan, settings=QUICK_FIT):
    return fit_orientations(scan, scan.image.with_data(np.ones(scan.image.grid.shape)), settings)


def counts_through_files(scan, folder, mask_axes="RAS"):
    field = fit(load_scan(write_scan(scan, folder / "dwi")))
    seeds, *targets = (reoriented(mask, mask_axes) for mask in (SEEDS, *TARGETS))
    counts = seeds.filled(track(field, seeds, targets, SETTINGS).counts)
    return counts.canonical().data[SEEDS.data]


@pytest.fixture(scope="module")
def upright(tmp_path_factory):
    return counts_through_files(FAN.scan(), tmp_path_factory.mktemp("upright"))


def test_the_parcels_are_the_true_sectors(upright):
    assert np.bincount(TRUTH.data[SEEDS.data])[1:].min() > 40
    assert np.mean(winner_takes_all(upright) == TRUTH.data[SEEDS.data]) > 0.93


@pytest.mark.parametrize(
    ("scan_axes", "mask_axes"), [("LAS", "RAS"), ("LPS", "LAS"), ("PSL", "IRP")]
)
def test_the_axis_order_on_disk_changes_no_count(scan_axes, mask_axes, upright, tmp_path):
    scan = FAN.scan()
    copy = Scan(reoriented(scan.image, scan_axes), scan.gradients)
    np.testing.assert_array_equal(counts_through_files(copy, tmp_path, mask_axes), upright)


@pytest.mark.parametrize("mirror", [1, -1])
def test_an_oblique_scan_gives_the_same_parcels(mirror, upright, tmp_path):
    rotation = Rotation.from_euler("xyz", [17, -12, 24], degrees=True).as_matrix() * [mirror, 1, 1]
    counts = counts_through_files(FAN.scan(rotation, seed=1), tmp_path)
    assert np.mean(winner_takes_all(counts) == winner_takes_all(upright)) > 0.9
    clear = upright.max(axis=1) > 0.8 * upright.sum(axis=1)
    np.testing.assert_array_equal(winner_takes_all(counts)[clear], winner_takes_all(upright)[clear])


def test_streamlines_pass_straight_through_a_crossing():
    shape = (22, 22, 5)
    gradients = spiral_gradients(64, (1500,), 4)
    along_x = box(shape, slice(None), slice(8, 14))
    along_y = box(shape, slice(8, 14))
    mask = Image(along_x.data | along_y.data, TWO_MM)
    present = np.stack([along_x.data[mask.data], along_y.data[mask.data]], axis=1)
    fractions = present * np.where(present.all(axis=1, keepdims=True), [0.25, 0.35], 0.6)
    clean = sticks_signal(
        gradients, np.tile(np.eye(3)[:2], (len(present), 1, 1)), fractions, 1.4e-3
    )
    scan = Scan(mask.filled(add_rician_noise(clean, 1 / 20, np.random.default_rng(0))), gradients)
    seeds = box(shape, 2, slice(10, 12), 2)
    ends = [box(shape, 20), box(shape, slice(None), [1, 20])]
    for fibres, least, most in ((None, 0.9, 1), (1, 0, 0.1)):
        field = fit(scan, QUICK_FIT.model_copy(update={"fibres": fibres}))
        through, aside = track(field, seeds, ends, SETTINGS).counts.mean(axis=0) / 300
        assert least <= through <= most
        assert fibres or aside < 0.02


def test_the_pathway_of_each_parcel_lies_in_its_sector():
    empty = SEEDS.with_data(np.zeros_like(SEEDS.data))
    *maps, nothing = map_parcel_paths(fit(FAN.scan()), TRUTH, [*TARGETS, empty], SETTINGS)
    sectors = FAN.sector(TRUTH.grid.points())
    for number, paths in enumerate(maps, 1):
        assert 0 < paths.max() <= 1
        assert paths[sectors == number].sum() > 0.75 * paths.sum()
    assert not nothing.any()


def test_targets_on_different_grids_are_all_counted(upright):
    coarse = resample(TARGETS[0], FAN.grid(size=2.0).grid, order=0)
    cropped = TARGETS[1].cropped(TARGETS[1].data)
    counts = track(fit(FAN.scan()), SEEDS, [coarse, cropped, TARGETS[2]], SETTINGS).counts
    np.testing.assert_allclose(counts.sum(axis=0), upright.sum(axis=0), rtol=0.15)
    np.testing.assert_allclose(counts[:, 1:].sum(axis=0), upright[:, 1:].sum(axis=0), rtol=0.01)
