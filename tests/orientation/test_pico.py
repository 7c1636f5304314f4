"""PICo and deterministic tractography, against Parker and Alexander 2003."""

import numpy as np
import pytest

from dti_connect import (
    DataWarning,
    FitSettings,
    InputError,
    TrackingSettings,
    fit_orientations,
    track,
)
from dti_connect.orientation.calibration import (
    ANISOTROPIES,
    calibrate,
    eigenvalues_for,
    measure_snr,
)
from dti_connect.orientation.mixtures import fit_two_tensors
from dti_connect.simulate.signal import add_rician_noise, spiral_gradients
from tests.phantoms import box, degrees_between, fit_voxels, tensor_scan, tensor_signal, unit

PAPER_GRADIENTS = spiral_gradients(54, (1156,), 6)
DETERMINISTIC = TrackingSettings(deterministic=True)
X, Y, _ = np.eye(3)


def noisy(axes, fa, n=400, gradients=PAPER_GRADIENTS, snr=16):
    clean = np.tile(tensor_signal(gradients, unit(axes)[None], fa), (n, 1))
    return add_rician_noise(clean, 1 / snr, np.random.default_rng(1))


def test_eigenvalues_match_table_1_of_the_paper():
    axial, radial = eigenvalues_for(ANISOTROPIES)
    np.testing.assert_allclose(
        axial * 1e6, [781, 864, 950, 1042, 1143, 1256, 1390, 1554, 1773], atol=1
    )
    np.testing.assert_allclose(radial * 1e6, [660, 618, 575, 529, 479, 422, 355, 273, 164], atol=1)


def test_uncertainty_falls_with_fa_and_is_larger_for_two_fibres():
    one, two = (calibrate(PAPER_GRADIENTS, 16, n) for n in (1, 2))
    assert (two.simulated > 1.3 * one.simulated).all()
    for curve in (one, two):
        assert (np.diff(curve.simulated) < 0).all()
        assert (np.diff(curve(ANISOTROPIES)) < 0).all()
        np.testing.assert_allclose(curve(ANISOTROPIES), curve.simulated, rtol=0.12)


def test_two_unequal_tensors_are_recovered():
    axes = unit([[1, 0.3, 0.2], [0, 1, 0.4]])
    signal = sum(
        share * tensor_signal(PAPER_GRADIENTS, a[None, None], 0.8)
        for share, a in zip((0.6, 0.4), axes, strict=True)
    )
    fractions, tensors = fit_two_tensors(signal, PAPER_GRADIENTS)
    np.testing.assert_allclose(fractions[0], [0.6, 0.4], atol=0.03)
    for tensor, axis in zip(tensors, axes, strict=True):
        assert degrees_between(tensor.eigenvectors[0, 0], axis) < 1.5
        assert tensor.fractional_anisotropy[0] == pytest.approx(0.8, abs=0.03)


def test_voxels_are_classified_and_their_spread_is_that_of_the_noise():
    axis = unit([1, 2, 3])
    signal = np.vstack([noisy([X], 0), noisy([axis], 0.6), noisy([X, Y], 0.9, snr=30)])
    field = fit_voxels(signal, PAPER_GRADIENTS, model="pico", snr=16)
    for orders, order in zip(field.maps["order"].reshape(3, -1), (0, 2, 4), strict=True):
        assert np.mean(orders == order) > 0.95
    errors = degrees_between(field.maps["direction1"][400:800], axis)
    assert np.median(field.maps["cone1"][400:800]) == pytest.approx(
        np.percentile(errors, 95), rel=0.25
    )
    assert not field.maps["cone2"][field.maps["order"] < 4].any()
    again = fit_voxels(signal, PAPER_GRADIENTS, n_threads=1, model="pico", snr=16)
    np.testing.assert_array_equal(field.directions, again.directions)


@pytest.mark.parametrize("directions", [6, 20, 54])
def test_the_snr_is_measured(directions):
    gradients = spiral_gradients(directions, n_unweighted=3)
    assert measure_snr(noisy([X], 0.4, 2000, gradients), gradients) == pytest.approx(16, rel=0.1)


def test_too_few_directions_say_so_and_use_one_tensor():
    few = spiral_gradients(12)
    with pytest.warns(DataWarning, match="12 directions are too few"):
        field = fit_voxels(noisy([X, Y], 0.9, 20, few), few, model="pico", fibres=2)
    assert field.directions.shape[2] == 1
    six = spiral_gradients(6)
    with pytest.warns(DataWarning), pytest.raises(InputError, match="Give --snr"):
        fit_voxels(noisy([X], 0.9, 20, six), six, model="pico")


def crossing():
    """Return a scan and mask of a bundle along x, crossed by a wide one at 70 degrees."""
    axes = np.zeros((30, 31, 5, 2, 3))
    axes[:, 12:19] = X
    axes[9:21, :, :, 1] = oblique = [np.cos(np.radians(70)), np.sin(np.radians(70)), 0]
    axes[9:21, :12, :, 0] = axes[9:21, 19:, :, 0] = oblique
    return tensor_scan(axes, 0.9, PAPER_GRADIENTS, 30)


def test_streamlines_cross_where_the_single_tensor_turns_aside():
    scan, mask = crossing()
    seeds = box(mask.data.shape, 2, slice(14, 17), 2)
    far = box(mask.data.shape, slice(26, 30))
    one, two = (fit_orientations(scan, mask, FitSettings(model="pico", fibres=n)) for n in (1, 2))
    for settings, least in ((DETERMINISTIC, 1), (TrackingSettings(streamlines=200), 0.5)):
        assert track(two, seeds, [far], settings).reach.mean() >= least
        assert track(one, seeds, [far], settings).reach.mean() < 0.05


def test_deterministic_streamlines_follow_a_circle_and_obey_the_masks():
    affine = np.diag([-1.5, 2, 3, 1.0])
    x, y, _ = np.moveaxis(box((40, 30, 3), affine=affine).grid.points() - [-30, 30, 0], -1, 0)
    tangents = unit(np.stack([-y, x + 1e-6, 0 * x], axis=-1))[..., None, :]
    scan, mask = tensor_scan(tangents, 0.8, PAPER_GRADIENTS, 1000, affine)
    field = fit_orientations(scan, mask, FitSettings(model="pico", fibres=1))
    seed = [[-10, 30, 3]]
    top = mask.with_data(y > 15)
    bottom = mask.with_data(y < -15)
    ends = mask.with_data(top.data | bottom.data)
    result = track(field, seed, [top, bottom], DETERMINISTIC, stop=ends, paths=True, sample=5)
    [line] = result.streamlines
    np.testing.assert_allclose(np.linalg.norm(line - [-30, 30, 3], axis=1), 20, atol=0.35)
    np.testing.assert_allclose(result.distances, 20 * np.arcsin(15 / 20), atol=1)
    assert result.paths.data.max() == 1
    assert track(
        field, seed, [top, bottom], DETERMINISTIC, stop=ends, avoid=top
    ).counts.tolist() == [[0, 1]]
    assert not track(
        field, seed, [], DETERMINISTIC, stop=ends, waypoints=[mask.with_data(x < 0)]
    ).kept.any()


def test_a_ball_and_stick_fit_has_no_tensors_to_follow():
    field = fit_voxels(noisy([X], 0.5, 2), PAPER_GRADIENTS, fibres=1, burn_in=200)
    with pytest.raises(InputError, match="--model pico"):
        track(field, [[0, 0, 0]], settings=DETERMINISTIC)
