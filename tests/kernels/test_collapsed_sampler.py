"""What only the collapsed sampler has. `test_sampler.py` tests it beside the exact sampler."""

import numpy as np
import pytest
from scipy import integrate, stats

from dti_connect.io.gradients import Gradients
from dti_connect.kernels.packing import unpack_directions
from dti_connect.kernels.weight_tables import weight_tables
from dti_connect.simulate.signal import add_rician_noise, spiral_gradients, sticks_signal
from tests.phantoms import degrees_between, fit_voxels, unit


def row_of(table, z):
    tables = weight_tables()
    zs = np.linspace(tables.lowest_z, tables.highest_z, len(table))
    return table[np.abs(zs - z).argmin()]


@pytest.mark.parametrize("z", [-4, -1, 0, 2, 9])
def test_under_the_flat_prior_a_weight_is_a_truncated_gaussian(z):
    tables = weight_tables()
    evidence = np.sqrt(2 * np.pi) * stats.norm.cdf(z) * np.exp(min(z, 0) ** 2 / 2)
    assert 2 ** row_of(tables.log_evidence[0], z) == pytest.approx(evidence, rel=0.01)
    quartiles = stats.truncnorm(-z, np.inf, loc=z).ppf([0.25, 0.5, 0.75])
    ours = np.quantile(row_of(tables.quantiles[0], z), [0.25, 0.5, 0.75])
    np.testing.assert_allclose(ours, quartiles, atol=0.01)


@pytest.mark.parametrize("z", [-2, 0, 2, 3, 6])
def test_under_the_shrinkage_prior_a_weight_matches_numerical_integration(z):
    def mass_above(weight):
        def density(log_weight):
            w = np.exp(log_weight)
            prior = np.clip(2 * w - 2, 1, 3)
            return prior * np.exp(z * w - w**2 / 2 - max(z, 0) ** 2 / 2)

        return integrate.quad(density, np.log(weight), 3, points=[0.1, 0.5, 1, 2], limit=200)[0]

    tables = weight_tables()
    assert 2 ** row_of(tables.log_evidence[1], z) == pytest.approx(mass_above(1e-24), rel=0.01)
    share_above_one = np.mean(row_of(tables.quantiles[1], z) > 1)
    assert share_above_one == pytest.approx(mass_above(1) / mass_above(1e-24), abs=0.006)


def one_fibre(gradients, fraction=0.5, snr=20, diffusivity=1.3e-3, spread=0.0):
    rng = np.random.default_rng(0)
    truth = unit(rng.normal(size=(600, 3)))
    clean = sticks_signal(gradients, truth[:, None], fraction, diffusivity, spread)
    return add_rician_noise(clean, 1 / snr, rng), truth


def test_neighbouring_samples_are_as_unlike_as_any_two():
    """The tracker follows the straightest of several neighbours, and would miss the variety."""
    gradients = spiral_gradients(20)
    signal, _ = one_fibre(gradients)
    samples = unpack_directions(fit_voxels(signal, gradients, collapsed=True).directions)[:, :, 0]
    near, far = (degrees_between(samples, np.roll(samples, lag, 1)).mean() for lag in (1, 25))
    assert near == pytest.approx(far, rel=0.04)


def test_a_weak_second_fibre_keeps_one_label_among_three_sticks():
    gradients = spiral_gradients(50, (1000, 2000), 5)
    clean = sticks_signal(gradients, np.tile(np.eye(3)[:2], (400, 1, 1)), [0.5, 0.08], 1.4e-3, 0.5)
    signal = add_rician_noise(clean, 1 / 20, np.random.default_rng(0))
    exact, collapsed = (fit_voxels(signal, gradients, collapsed=c).maps for c in (False, True))
    assert collapsed["fraction2"].mean() == pytest.approx(exact["fraction2"].mean(), rel=0.08)


def off_shell_gradients():
    shell = spiral_gradients(96, n_unweighted=2)
    bvals = np.random.default_rng(0).uniform(300, 3000, len(shell)) * (shell.bvals > 0)
    return Gradients(bvals, shell.bvecs)


@pytest.mark.parametrize(
    ("gradients", "tissue"),
    [
        (spiral_gradients(12), {}),
        (spiral_gradients(20, (3000,)), {"snr": 40}),
        (spiral_gradients(30), {"fraction": 0.98}),
        (spiral_gradients(30), {"snr": 300}),
        (spiral_gradients(30, (5000,)), {"diffusivity": 2.5e-4}),
        (spiral_gradients(32, (1000, 2000, 3000), 6), {"spread": 0.7}),
        (off_shell_gradients(), {"spread": 0.4}),
    ],
    ids=["clinical", "high b", "no ball", "high SNR", "ex vivo", "three shells", "no shells"],
)
def test_the_samplers_agree_on_any_acquisition_and_tissue(gradients, tissue):
    signal, truth = one_fibre(gradients, **tissue)
    exact, ours = (fit_voxels(signal, gradients, collapsed=c).maps for c in (False, True))
    assert 0.9 <= np.mean(degrees_between(ours["direction1"], truth) < ours["cone1"]) <= 0.98
    for name, tolerance in [("fraction1", 0.03), ("diffusivity", 0.05), ("cone1", 0.1)]:
        assert np.median(ours[name]) == pytest.approx(np.median(exact[name]), rel=tolerance)


def test_the_fit_says_which_sampler_and_lengths_it_used():
    gradients = spiral_gradients(30)
    signal = one_fibre(gradients)[0][:4]
    exact, ours = (fit_voxels(signal, gradients, collapsed=c).description for c in (False, True))
    assert (exact["Sampler"], exact["Settings"]["burn_in"]) == ("exact", 1000)
    assert (ours["Sampler"], ours["Settings"]["burn_in"]) == ("collapsed", 24)
