"""The tensor's posterior and the cones of uncertainty, against Behrens 2004."""

import numpy as np
import pytest

from dti_connect import (
    FitSettings,
    Image,
    InputError,
    TrackingSettings,
    compare_cones,
    fit_orientations,
    track,
)
from dti_connect.diffusion.tensor import principal_axes
from dti_connect.io.gradients import Gradients
from dti_connect.io.scans import Scan
from dti_connect.kernels.dispatch import supported_levels
from dti_connect.kernels.tensors import main_axes
from dti_connect.orientation.cones import summarise_directions
from dti_connect.simulate.signal import add_rician_noise, spiral_gradients
from tests.phantoms import TWO_MM, degrees_between, fit_voxels, tensor_scan, unit
from tests.twins.tensor_posterior import weighted_tensors

THESIS_GRADIENTS = spiral_gradients(60, n_unweighted=3)


def signal_of(eigenvalues, snr, shape, seed=0):
    clean = np.exp(-THESIS_GRADIENTS.bvals * (THESIS_GRADIENTS.bvecs**2 @ eigenvalues) * 1e-3)
    return add_rician_noise(np.tile(clean, (*shape, 1)), 1 / snr, np.random.default_rng(seed))


def test_the_posterior_equals_its_twin(simd_level):
    [signal] = signal_of([1.5, 0.7, 0.25], 25, (1,))
    values, directions, weights = weighted_tensors(
        signal.astype(float), THESIS_GRADIENTS, np.random.default_rng(0)
    )
    maps = fit_voxels(
        np.tile(signal, (40, 1)), THESIS_GRADIENTS, model="tensor", samples=200, thinning=5
    ).maps
    scatter = np.linalg.eigvalsh((directions.T * weights) @ directions)
    assert maps["dispersion1"].mean() == pytest.approx(1 - scatter[-1], rel=0.06)
    assert maps["md"].mean() == pytest.approx(weights @ values.mean(axis=1), rel=0.004)


def test_the_cone_holds_the_truth_whatever_the_threads():
    signal = signal_of([1, 0.4, 0.2], 15, (1500,))
    one, two = (
        fit_voxels(signal, THESIS_GRADIENTS, n_threads=n, model="tensor", burn_in=300, thinning=8)
        for n in (1, 2)
    )
    np.testing.assert_array_equal(one.directions, two.directions)
    assert (
        0.92
        < np.mean(degrees_between(one.maps["direction1"], [1, 0, 0]) < one.maps["cone1"])
        < 0.98
    )


@pytest.mark.skipif("avx512" not in supported_levels(), reason="this processor lacks AVX-512")
def test_avx2_and_avx512_agree_to_the_bit(monkeypatch):
    signal = signal_of([1, 0.4, 0.2], 15, (37,))
    fits = []
    for level in ("avx2", "avx512"):
        monkeypatch.setenv("DTI_CONNECT_SIMD", level)
        fits.append(fit_voxels(signal, THESIS_GRADIENTS, model="tensor", burn_in=300, thinning=8))
    np.testing.assert_array_equal(fits[0].directions, fits[1].directions)
    np.testing.assert_array_equal(fits[0].maps["md"], fits[1].maps["md"])


def test_main_axes_equal_lapacks():
    tensors = np.random.default_rng(0).normal(size=(500, 6))
    tensors[:3] = [[2, 0, 0, 1, 0, 1], [1, 0, 0, 2, 0, 1], [1, 0, 0, 1, 0, 2]]
    matrices = np.zeros((500, 3, 3))
    matrices[:, *np.triu_indices(3)] = tensors
    assert degrees_between(main_axes(tensors), principal_axes(matrices)[1][:, 0]).max() < 1e-3
    assert not main_axes(np.array([[1.0, 0, 0, 1, 0, 1], [0] * 6])).any()


def test_the_three_cones_agree_in_coherent_white_matter():
    axes = unit(np.random.default_rng(0).normal(size=(10, 10, 4, 1, 3)))
    comparison = compare_cones(
        *tensor_scan(axes, 0.7, Gradients.joined([THESIS_GRADIENTS] * 3), 20)
    )
    coherent = [row for row in comparison.rows if row["region"] == "coherent"]
    print(coherent)
    assert [row["mean_deviation"] < 0.2 for row in coherent] == [True] * 3
    assert coherent[1]["second_cone"] == pytest.approx(coherent[1]["first_cone"], rel=0.1)


def test_a_scan_without_repeats_has_no_bootstrap():
    with pytest.raises(InputError, match="volume 4 has no repeat"):
        compare_cones(*tensor_scan(np.ones((1, 1, 1, 1, 3)), 0.7, THESIS_GRADIENTS, 20))


def spread(eigenvalues, snr):
    """Return the streamlines' SD in y and z after six voxels along x, averaged over seeds."""
    mask = Image(np.ones((9, 12, 12), bool), TWO_MM)
    scan = Scan(mask.with_data(signal_of(eigenvalues, snr, mask.data.shape)), THESIS_GRADIENTS)
    field = fit_orientations(scan, mask, FitSettings(model="tensor", burn_in=200, thinning=4))
    places = [(y, z) for y in (8, 11, 14) for z in (8, 11, 14)]
    spreads = []
    for place in places:
        lines = track(field, [[2, *place]], settings=TrackingSettings(streamlines=150), sample=150)
        ends = [
            line[np.abs(line[:, 0] - 14).argmin()]
            for line in lines.streamlines
            if line[:, 0].max() > 14
        ]
        spreads.append(np.std(ends, axis=0)[1:])
    return np.mean(spreads, axis=0)


def test_streamlines_spread_less_with_snr_and_anisotropy_as_in_figure_5_9():
    by_snr = np.array([spread([1, 0.4, 0.2], snr) for snr in (4, 8, 15)])
    by_shape = np.array([spread([1, x, x], 10) for x in (0.7, 0.5, 0.2)])
    print(by_snr, by_shape)
    assert (np.diff(by_snr, axis=0) < 0).all()
    assert (by_snr[:, 0] > by_snr[:, 1]).all()
    assert (np.diff(by_shape, axis=0) < 0).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_mean_direction_and_dispersion_equal_lapacks(dtype):
    rng = np.random.default_rng(0)
    scatter = np.geomspace(0.001, 10, 300)[:, None, None] * rng.normal(size=(300, 39, 3))
    samples = unit(rng.normal(size=(300, 1, 3)) + scatter) * rng.choice([-1, 1], (300, 39, 1))
    summary = summarise_directions(samples.astype(dtype))
    values, vectors = principal_axes(np.einsum("vsi,vsj->vij", samples, samples) / 39)
    np.testing.assert_allclose(summary["direction"], vectors[:, 0], atol=1e-5)
    np.testing.assert_allclose(summary["dispersion"], 1 - values[:, 0], atol=1e-6)
    second_widest = np.sort(degrees_between(samples, vectors[:, :1]), axis=1)[:, -2]
    np.testing.assert_allclose(summary["cone"], second_widest, atol=0.02)
