import numpy as np
import pytest

from dti_connect import (
    FitSettings,
    Settings,
    TrackingSettings,
    fit_orientations,
    load_settings,
    track,
)
from dti_connect.parcellation.convergence import first_converged, streamlines_per_round
from dti_connect.settings import SegmentationSettings
from dti_connect.simulate.signal import spiral_gradients
from dti_connect.tracking.connectivity import Tracking
from tests.phantoms import box, field_of, tensor_scan, unit

SHAPE = (20, 12, 8)
SEEDS = box(SHAPE, slice(3, 6), slice(2, 10), slice(2, 6))
TARGETS = [box(SHAPE, 12, slice(0, 6)), box(SHAPE, 12, slice(6, 12))]
PLAIN = SegmentationSettings(smoothing_mm=0, balance_zones=False, discount_detours=False)


def field(spread):
    noise = np.random.default_rng(0).normal(size=(*SHAPE, 30, 1, 3))
    return field_of(unit([1, 0, 0] + spread * noise))


def test_rounds_add_up_to_one_run_of_as_many_streamlines():
    noisy = field(0.4)
    rounds = Tracking(noisy, SEEDS, TARGETS, TrackingSettings(), paths=True).rounds([7, 30, 31])
    for found, total in zip(list(rounds), (7, 30, 31), strict=True):
        whole = track(noisy, SEEDS, TARGETS, TrackingSettings(streamlines=total), paths=True)
        for name in ("counts", "distances", "reach", "kept"):
            np.testing.assert_array_equal(getattr(found, name), getattr(whole, name))
        np.testing.assert_array_equal(found.paths.data, whole.paths.data)


@pytest.mark.parametrize("deterministic", [False, True])
def test_the_distance_inside_the_seed_is_that_to_its_edge(deterministic):
    """Fibres run along x, out of a seed whose last voxel is the fifth."""
    axes = np.broadcast_to([1.0, 0, 0], (*SHAPE, 1, 3))
    scan, mask = tensor_scan(axes, 0.8, spiral_gradients(30), snr=1000)
    straight = fit_orientations(scan, mask, FitSettings(model="pico"))
    settings = TrackingSettings(streamlines=20, deterministic=deterministic, step_mm=0.25)
    [found] = Tracking(straight, SEEDS, TARGETS, settings, seed_distances=True).rounds([20])
    mean_mm = found.seed_distances.sum(axis=1) / found.counts.sum(axis=1)
    np.testing.assert_allclose(mean_mm, 11 - SEEDS.true_points()[:, 0], atol=0.5)
    plain = track(straight, SEEDS, TARGETS, settings)
    assert plain.seed_distances is None
    np.testing.assert_array_equal(found.counts, plain.counts)


def test_a_scan_from_which_few_streamlines_arrive_gets_more():
    def drawn(spread):
        rounds = Tracking(field(spread), SEEDS, TARGETS, TrackingSettings()).rounds
        return first_converged(
            rounds(streamlines_per_round(5000)), SEEDS, PLAIN
        ).settings.streamlines

    assert drawn(0.05) == 250
    assert drawn(0.9) >= 2000
    assert streamlines_per_round(600) == [125, 250, 500, 600]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (Settings(), (True, True)),
        (load_settings(None, {"tracking.draws": 2, "fit.fibres": 1}), (True, True)),
        (load_settings(None, {"tracking.streamlines": 5000}), (False, True)),
        (load_settings(None, {"fit.thinning": 25}), (True, False)),
        (load_settings("traynor2010"), (False, False)),
        (Settings(tracking=TrackingSettings(streamlines=5000)), (False, True)),
        (
            Settings().model_copy(update={"tracking": TrackingSettings(streamlines=9)}),
            (False, True),
        ),
    ],
)
def test_a_number_that_is_given_stays_exact_and_a_record_keeps_that(settings, expected, tmp_path):
    (tmp_path / "all.json").write_text(settings.resolved().model_dump_json())
    for version in (settings, load_settings(tmp_path / "all.json")):
        assert tuple(version.resolved().shortcuts.model_dump().values()) == expected
    again = load_settings(tmp_path / "all.json", {"tracking.streamlines": 5000})
    assert not again.resolved().shortcuts.until_converged
