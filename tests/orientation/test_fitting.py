"""Fitting fibre orientations, and storing them in our layout and in that of bedpostx."""

import json

import nibabel as nib
import numpy as np
import pytest

from dti_connect import (
    DataWarning,
    FitSettings,
    Image,
    InputError,
    fit_orientations,
    load_field,
    save_field,
    save_image,
)
from dti_connect.io.gradients import write_gradient_table
from dti_connect.io.scans import Scan, find_scan_files, read_scan
from dti_connect.kernels.packing import unpack_directions
from dti_connect.orientation.fitting import sample_orientations
from dti_connect.orientation.models import choose_model
from dti_connect.orientation.scan_voxels import ScanVoxels
from dti_connect.simulate.signal import spiral_gradients
from tests.phantoms import QUICK_FIT, Fan, degrees_between, reoriented, uniform_field, unit

FAN = Fan()


def fit(scan, **changes):
    mask = FAN.grid().with_data(np.abs(FAN.grid().grid.points()).max(axis=-1) < 6)
    return fit_orientations(scan, mask, QUICK_FIT.model_copy(update=changes))


@pytest.mark.parametrize(
    ("directions", "shells", "expected"),
    [
        (20, [1000], (1, "single")),
        (64, [1000], (2, "single")),
        (20, [1000, 2000], (2, "gamma")),
        (90, [1000, 2000, 3000], (3, "gamma")),
    ],
)
def test_the_model_follows_the_acquisition(directions, shells, expected):
    gradients = spiral_gradients(directions, shells)
    twice = gradients[np.tile(np.arange(len(gradients)), 2)]
    for model in (choose_model(FitSettings(), g) for g in (gradients, twice)):
        assert (model.fibres, model.diffusivity) == expected
    assert choose_model(FitSettings(fibres=1), gradients).fibres == 1


@pytest.mark.parametrize("scale", [2.0**-19, 2.0**14])
def test_the_unit_of_intensity_changes_nothing(scale):
    scan = FAN.scan()
    plain = fit(scan)
    scaled = fit(Scan(scan.image.with_data(scan.image.data * scale), scan.gradients))
    np.testing.assert_array_equal(scaled.directions, plain.directions)
    np.testing.assert_allclose(scaled.maps["s0"], plain.maps["s0"] * scale, rtol=1e-6)


def test_non_finite_and_empty_voxels_are_left_out_and_affect_no_other():
    scan = FAN.scan()
    clean = fit(scan)
    for x, value in zip(range(8, 14), [np.nan, np.inf, 0, -3, 3e38, 1e-44], strict=True):
        scan.image.data[x, 9, 9] = value
    with pytest.warns(DataWarning, match="2 voxels"):
        field = fit(scan)
    assert clean.mask.data.sum() - field.mask.data.sum() == 4
    assert np.isfinite(field.maps["direction1"]).all()
    np.testing.assert_array_equal(field.map("cone1").data[:, 10], clean.map("cone1").data[:, 10])


def test_a_mask_outside_the_scan_is_refused():
    far = np.eye(4)
    far[0, 3] = 500
    with pytest.raises(InputError, match="covers no voxel"):
        fit_orientations(FAN.scan(), FAN.grid().moved(far))


def test_a_fit_folder_holds_the_whole_field(tmp_path):
    field = fit(FAN.scan(), fibres=2, diffusivity="gamma")
    stored = load_field(save_field(field, tmp_path))
    np.testing.assert_array_equal(stored.directions, field.directions)
    np.testing.assert_array_equal(stored.fractions, field.fractions)
    assert stored.description == field.description
    assert stored.maps.keys() == field.maps.keys()
    np.testing.assert_array_equal(stored.maps["direction2"], field.maps["direction2"])

    (tmp_path / "directions.npy").write_bytes((tmp_path / "directions.npy").read_bytes()[:-9])
    with pytest.raises(InputError, match="truncated"):
        load_field(tmp_path)
    record = json.loads((tmp_path / "fit.json").read_text())
    (tmp_path / "fit.json").write_text(json.dumps({**record, "FormatVersion": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        load_field(tmp_path)


@pytest.mark.parametrize(
    ("axes", "to_fsl"), [("RAS", [-1, 1, 1]), ("LAS", [-1, 1, 1]), ("LPS", [1, -1, 1])]
)
def test_a_bedpostx_folder_is_complete_and_in_fsls_frame(axes, to_fsl, tmp_path):
    scan = FAN.scan()
    field = fit(Scan(reoriented(scan.image, axes), scan.gradients), fibres=2)
    save_field(field, tmp_path, bedpostx_gradients=scan.gradients)

    def values(name):
        return nib.load(tmp_path / f"{name}.nii.gz").get_fdata()[field.mask.data]

    truth = unit(field.mask.true_points() - FAN.origin) * to_fsl
    theta = values("merged_th1samples")
    phi = values("merged_ph1samples")
    samples = np.stack(
        [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1
    )
    assert np.median(degrees_between(samples, truth[:, None])) < 5
    assert np.median(degrees_between(values("dyads1"), truth)) < 4
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "bvecs").T, scan.gradients.bvecs * to_fsl, atol=1e-8
    )
    expected = {
        "bvals",
        "bvecs",
        "fit.json",
        "nodif_brain_mask",
        "mean_dsamples",
        "mean_S0samples",
        "mean_fsumsamples",
    }
    for k in "12":
        expected |= {
            f"{kind}_{x}{k}samples" for kind in ("merged", "mean") for x in ("th", "ph", "f")
        }
        expected |= {f"dyads{k}", f"dyads{k}_dispersion"}
    assert {path.name.removesuffix(".nii.gz") for path in tmp_path.iterdir()} == expected

    stored = load_field(tmp_path)
    differences = unpack_directions(stored.directions) - unpack_directions(field.directions)
    assert np.abs(differences).max() < 3e-3
    np.testing.assert_array_equal(stored.fractions, field.fractions)
    (tmp_path / "merged_ph2samples.nii.gz").unlink()
    with pytest.raises(FileNotFoundError, match="merged_ph2samples"):
        load_field(tmp_path)


def test_no_angle_of_exactly_zero_is_written(tmp_path):
    field = uniform_field((2, 2, 2), (0, 0, 1))
    field.maps.update(
        direction1=np.tile([0.0, 0, 1], (8, 1)), fraction1=np.ones(8), dispersion1=np.zeros(8)
    )
    save_field(field, tmp_path, bedpostx_gradients=FAN.gradients)
    for angle in ("th", "ph"):
        assert nib.load(tmp_path / f"merged_{angle}1samples.nii.gz").get_fdata().all()
    np.testing.assert_array_equal(load_field(tmp_path).directions, field.directions)


@pytest.mark.parametrize("model", ["sticks", "pico"])
def test_reading_only_the_masked_voxels_gives_the_fit_of_the_whole_scan(model, tmp_path):
    rng = np.random.default_rng(0)
    gradients = spiral_gradients(30, n_unweighted=2)
    data = rng.uniform(0.3, 0.6, (6, 5, 4, len(gradients))).astype(np.float32)
    data[..., gradients.unweighted] += 0.5
    data[1, 2, 3, 4] = np.nan
    data[2, 2, 2] = 0
    image = Image(data, np.diag([-2.0, 2, 2, 1]))
    mask = image.with_data(rng.random(data.shape[:3]) < 0.6)
    mask.data[1, 2, 3] = mask.data[2, 2, 2] = True
    table = write_gradient_table(gradients, tmp_path / "dwi.b")
    files = find_scan_files(save_image(image, tmp_path / "dwi.nii"), grad=table)
    settings = QUICK_FIT.changed(model=model)
    with pytest.warns(DataWarning, match="NaN or infinite values in 1 voxel"):
        voxels = ScanVoxels.read(files, mask.canonical())
    with pytest.warns(DataWarning):
        whole = fit_orientations(read_scan(files), mask, settings)
    masked = sample_orientations(voxels, settings, collapsed=False)
    assert masked.mask.data.sum() == mask.data.sum() - 2
    np.testing.assert_array_equal(masked.directions, whole.directions)
