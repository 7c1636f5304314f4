"""Both MCMC samplers of the ball-and-stick model, against a NumPy twin and simulated fibres."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dti_connect import InputError
from dti_connect.kernels.dispatch import load_kernel, supported_levels
from dti_connect.kernels.packing import unpack_directions
from dti_connect.kernels.sampler import Sticks, sample_sticks, sample_sticks_collapsed
from dti_connect.simulate.signal import add_rician_noise, spiral_gradients, sticks_signal
from tests.phantoms import degrees_between, fit_voxels, unit
from tests.twins.sampler import sample_posterior

QUANTILES = [0.1, 0.5, 0.9]


@pytest.fixture(params=[False, True], ids=["exact", "collapsed"])
def collapsed(request):
    return request.param


def assert_same_distribution(ours, theirs, tolerance=0.15):
    differences = np.abs(np.quantile(ours, QUANTILES) - np.quantile(theirs, QUANTILES))
    assert differences.max() < tolerance * theirs.std()


def assert_same_sticks(ours, twin, truth, tolerance=0.15):
    for k, axis in enumerate(truth):
        # Which stick takes which fibre is arbitrary in each chain.
        which = np.abs(ours.directions @ axis).argmax(axis=2)[..., None]
        vectors = np.take_along_axis(ours.directions, which[..., None], axis=2)[:, :, 0]
        assert_same_distribution(
            np.take_along_axis(ours.fractions, which, axis=2), twin[f"f{k + 1}"], tolerance
        )
        assert_same_distribution(
            degrees_between(vectors, axis), degrees_between(twin[f"v{k + 1}"], axis), tolerance
        )


def run_kernel(signal, gradients, directions, gamma=False, ids=None, collapsed=False, **chain):
    n = len(signal)
    n_sticks = len(directions)
    start = Sticks(
        np.ones(n),
        np.full(n, 1e-3),
        np.full(n, 0.4),
        np.full((n, n_sticks), 0.3),
        np.tile(directions, (n, 1, 1)),
    )
    options = {"burn_in": 1000, "samples": 200, "thinning": 25, "seed": 1} | chain
    ids = np.arange(n) if ids is None else ids
    sampler = sample_sticks
    if collapsed:
        sampler = sample_sticks_collapsed
        del options["thinning"]
        options["burn_in"] = 24
    return sampler(signal, gradients.bvals, gradients.bvecs, start, ids, gamma=gamma, **options)


@pytest.fixture(scope="module", params=["one stick", "two sticks", "gamma"])
def twin_case(request):
    rng = np.random.default_rng(3)
    gamma = request.param == "gamma"
    gradients = spiral_gradients(16, (1000, 2500), 2) if gamma else spiral_gradients(30, (1500,), 2)
    n_sticks = 2 if request.param == "two sticks" else 1
    angles = [(1.0, 0.5), (1.4, 1.9)][:n_sticks]
    truth = unit([[np.sin(t) * np.cos(p), np.sin(t) * np.sin(p), np.cos(t)] for t, p in angles])
    fractions = [0.4, 0.3][: len(angles)]
    clean = sticks_signal(gradients, truth[None], fractions, 1.2e-3, 0.6 * gamma)
    signal = np.repeat(add_rician_noise(clean, 0.025, rng), 48, axis=0)
    start = {"s0": 1, "d": 1.2e-3} | ({"sd": 7e-4} if gamma else {})
    for k, ((theta, phi), fraction) in enumerate(zip(angles, fractions, strict=True), 1):
        start |= {f"f{k}": fraction, f"theta{k}": theta, f"phi{k}": phi}
    twin = sample_posterior(signal, gradients.bvals, gradients.bvecs, start, rng, gamma=gamma)
    return signal, gradients, truth, gamma, twin


def test_the_ball_and_stick_posterior_matches_the_numpy_twin(twin_case, simd_level):
    signal, gradients, truth, gamma, twin = twin_case
    ours = run_kernel(signal, gradients, truth, gamma)
    assert_same_sticks(ours, twin, truth)
    assert_same_distribution(ours.s0, twin["s0"])
    assert_same_distribution(ours.diffusivity, twin["d"])
    if gamma:
        assert_same_distribution(ours.diffusivity * ours.spread, twin["sd"])


def test_the_collapsed_samplers_sticks_match_the_numpy_twin(twin_case, simd_level):
    signal, gradients, truth, gamma, twin = twin_case
    ours = run_kernel(signal, gradients, truth, gamma, collapsed=True)
    assert_same_sticks(ours, twin, truth, tolerance=0.25)
    # These are fitted and not sampled, so only their centres can agree.
    for fitted, sampled in [(ours.s0, twin["s0"]), (ours.diffusivity, twin["d"])]:
        assert abs(fitted.mean() - sampled.mean()) < 0.5 * sampled.std()


@pytest.mark.parametrize(
    ("n_directions", "fraction", "snr"),
    [(20, 0.5, 20), (32, 0.5, 15), (64, 0.3, 20), (64, 0.6, 40)],
)
def test_the_95_percent_cone_holds_the_true_direction_in_95_percent_of_voxels(
    n_directions, fraction, snr, collapsed
):
    rng = np.random.default_rng(n_directions)
    gradients = spiral_gradients(n_directions)
    truth = unit(rng.normal(size=(1500, 3)))
    signal = add_rician_noise(
        sticks_signal(gradients, truth[:, None], fraction, 1.2e-3), 1 / snr, rng
    )
    maps = fit_voxels(signal, gradients, collapsed=collapsed, fibres=1).maps
    assert 0.92 <= np.mean(degrees_between(maps["direction1"], truth) < maps["cone1"]) <= 0.98


def test_directions_are_uniform_where_the_signal_says_nothing(collapsed):
    gradients = spiral_gradients(30)
    directionless = gradients.__class__(gradients.bvals, 0 * gradients.bvecs)
    signal = add_rician_noise(np.full((64, len(gradients)), 0.6), 0.05, np.random.default_rng(0))
    samples = run_kernel(signal, directionless, [[1.0, 0, 0]], collapsed=collapsed)
    vectors = samples.directions.reshape(-1, 3)
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(np.abs(vectors).mean(axis=0), 0.5, atol=0.01)
    np.testing.assert_allclose((vectors**4).mean(axis=0), 0.2, atol=0.01)


class TestCrossings:
    gradients = spiral_gradients(64, n_unweighted=4)
    frames = Rotation.random(1000, np.random.default_rng(0)).as_matrix()

    def fit(self, directions, fraction, **settings):
        clean = sticks_signal(self.gradients, directions, fraction, 1.5e-3)
        noisy = add_rician_noise(clean, 1 / 20, np.random.default_rng(1))
        return fit_voxels(noisy, self.gradients, **settings).maps

    def test_sixty_degrees_is_resolved(self, collapsed):
        a = self.frames[:, 0]
        b = unit(self.frames[:, 0] + np.sqrt(3) * self.frames[:, 1])
        maps = self.fit(np.stack([a, b], axis=1), 0.3, collapsed=collapsed)
        first = maps["direction1"]
        second = maps["direction2"]
        error = np.minimum(
            degrees_between(first, a) + degrees_between(second, b),
            degrees_between(first, b) + degrees_between(second, a),
        )
        assert np.mean(maps["fraction2"] > 0.05) >= 0.9
        assert np.median(error / 2) < 8
        assert (maps["fraction1"] >= maps["fraction2"]).all()

    def test_one_fibre_is_not_split(self, collapsed):
        maps = self.fit(self.frames[:, :1], 0.6, collapsed=collapsed)
        assert np.mean(maps["fraction2"] > 0.05) < 0.05

    def test_the_cone_holds_one_fibre_of_a_crossing(self, collapsed):
        maps = self.fit(self.frames[:, :2], 0.3, collapsed=collapsed)
        errors = degrees_between(maps["direction1"][:, None], self.frames[:, :2]).min(axis=1)
        assert 0.9 <= np.mean(errors < maps["cone1"]) <= 0.98

    @pytest.mark.parametrize(("degrees", "fractions"), [(45, [0.3, 0.3]), (80, [0.5, 0.1])])
    def test_both_samplers_find_a_doubtful_crossing_about_as_often(self, degrees, fractions):
        angle = np.radians(degrees)
        fibres = np.array([[1, 0, 0], [np.cos(angle), np.sin(angle), 0]]) @ self.frames
        exact, collapsed = (
            np.mean(self.fit(fibres, fractions, collapsed=choice)["fraction2"] > 0.05)
            for choice in (False, True)
        )
        assert 0.3 < exact < 0.9
        assert exact - 0.03 < collapsed < exact + 0.12

    def test_three_sticks_find_three_fibres(self, collapsed):
        gradients = spiral_gradients(45, (1500, 3000), 4)
        clean = sticks_signal(gradients, self.frames[:100], 0.22, 1.3e-3, spread=0.4)
        noisy = add_rician_noise(clean, 0.02, np.random.default_rng(2))
        maps = fit_voxels(noisy, gradients, collapsed=collapsed).maps
        result = np.stack([maps[f"direction{k}"] for k in (1, 2, 3)], axis=1)
        errors = degrees_between(result[:, :, None], self.frames[:100, None]).min(axis=1)
        assert np.mean(errors.max(axis=1) < 10) > 0.9


def test_the_spread_of_diffusivities_is_recovered_from_several_shells(collapsed):
    rng = np.random.default_rng(0)
    gradients = spiral_gradients(20, (700, 1500, 3000), 4)
    clean = sticks_signal(gradients, unit(rng.normal(size=(100, 1, 3))), 0.5, 1.3e-3, spread=0.5)
    noisy = add_rician_noise(clean, 0.01, rng)
    maps = fit_voxels(noisy, gradients, collapsed=collapsed, fibres=1).maps
    assert np.median(maps["diffusivity"]) == pytest.approx(1.3e-3, rel=0.03)
    assert np.median(maps["diffusivity_sd"]) == pytest.approx(0.65e-3, rel=0.06)


@pytest.fixture
def voxels():
    rng = np.random.default_rng(0)
    gradients = spiral_gradients(15, (1000, 2000))
    clean = sticks_signal(gradients, unit(rng.normal(size=(37, 1, 3))), 0.5, 1e-3)
    return add_rician_noise(clean, 0.05, rng), gradients


SHORT_CHAIN = {"burn_in": 200, "samples": 5, "thinning": 5}


@pytest.mark.parametrize("gamma", [False, True])
@pytest.mark.parametrize("bad_value", [0, np.nan, -5, 1e38, np.inf, 1e-42])
def test_a_bad_voxel_leaves_its_neighbours_alone(voxels, bad_value, gamma, collapsed, simd_level):
    signal, gradients = voxels
    spoiled = signal.copy()
    spoiled[::3] = bad_value
    clean, result = (
        run_kernel(s, gradients, np.eye(3), gamma, collapsed=collapsed, **SHORT_CHAIN)
        for s in (signal, spoiled)
    )
    good = np.arange(len(signal)) % 3 > 0
    np.testing.assert_array_equal(result.directions[good], clean.directions[good])
    assert np.isfinite(result.directions).all()


def test_a_voxel_gives_the_same_samples_in_any_lane(voxels, collapsed, simd_level):
    chain = SHORT_CHAIN | {"collapsed": collapsed}
    signal, gradients = voxels
    order = np.random.default_rng(0).permutation(len(signal))[:21]
    whole = run_kernel(signal, gradients, np.eye(3)[:2], True, **chain)
    part = run_kernel(signal[order], gradients, np.eye(3)[:2], True, ids=order, **chain)
    np.testing.assert_array_equal(part.directions, whole.directions[order])
    assert whole.fractions.min() > 0
    assert whole.fractions.sum(axis=-1).max() <= 1 + 1e-6


def test_threads_change_nothing(voxels, collapsed):
    signal = np.tile(voxels[0], (70, 1))
    gradients = voxels[1]
    one, three = (
        fit_voxels(signal, gradients, n, collapsed, burn_in=200, thinning=2) for n in (1, 3)
    )
    np.testing.assert_array_equal(one.directions, three.directions)
    # Equal signals, but each voxel has a stream of its own.
    assert degrees_between(*unpack_directions(one.directions[[0, 37]])).mean() > 1


@pytest.mark.skipif("avx512" not in supported_levels(), reason="this processor lacks AVX-512")
def test_avx2_and_avx512_agree_to_the_bit(voxels, collapsed, monkeypatch):
    results = []
    for level in ("avx2", "avx512"):
        monkeypatch.setenv("DTI_CONNECT_SIMD", level)
        samples = run_kernel(*voxels, np.eye(3), True, collapsed=collapsed, **SHORT_CHAIN)
        results.append(samples.directions)
    np.testing.assert_array_equal(*results)


def test_a_simd_level_that_cannot_run_is_refused(monkeypatch):
    monkeypatch.setenv("DTI_CONNECT_SIMD", "avx9000")
    with pytest.raises(InputError, match="runs only baseline"):
        load_kernel("sampler")
