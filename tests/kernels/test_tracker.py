"""The rules of probabilistic tractography, and its agreement with a NumPy twin."""

import numpy as np
import pytest

from dti_connect import Image, TrackingSettings, load_orientations, save_orientations, track
from dti_connect.kernels.dispatch import supported_levels
from dti_connect.kernels.tracker import Tracker
from dti_connect.tracking.probabilistic import prepare_tracker_inputs
from dti_connect.tracking.regions import merge_masks
from tests.phantoms import TWO_MM, box, field_of, uniform_field, unit
from tests.twins.tracker import count_streamlines

SHAPE = (21, 9, 9)
CENTRE = [20.0, 8.0, 8.0]
FEW = TrackingSettings(streamlines=100)
X = (1, 0, 0)
Y = (0, 1, 0)


def slab(start, stop=None):
    return box(SHAPE, slice(start, stop or start + 1))


def noisy_field(n_fibres=1, spread=0.45):
    rng = np.random.default_rng(0)
    means = unit([[1, 0.3, 0.1], [0.2, 1, 0.4]])[:n_fibres]
    vectors = unit(means + spread * rng.normal(size=(14, 12, 10, 7, n_fibres, 3)))
    vectors *= rng.choice([-1, 1], size=(*vectors.shape[:5], 1))
    return vectors, rng.random(vectors.shape[:3]) > 0.02


@pytest.fixture(scope="module", params=[(1, 1), (2, 1), (2, 3)])
def twin_case(request):
    n_fibres, draws = request.param
    vectors, mask = noisy_field(n_fibres)
    affine = np.diag([2, 2.5, 3, 1.0])
    shape = (28, 30, 30)
    fine = np.eye(4)
    targets = [
        box(shape, slice(21, 28), slice(0, 17), affine=fine),
        box(shape, slice(21, 28), slice(17, 30), affine=fine),
        box(shape, slice(0, 5), affine=fine),
    ]
    stop = Image(np.any([target.data for target in targets], axis=0), fine)
    seed = [12.6, 13.3, 14.1]
    rng = np.random.default_rng(1)
    twin = count_streamlines(Image(mask, affine), vectors, seed, targets, stop, 1200, rng, draws)
    return field_of(vectors, mask=mask, affine=affine), seed, targets, stop, draws, twin


def test_streamline_counts_match_the_numpy_twin(twin_case, simd_level):
    field, seed, targets, stop, draws, (counts, mean_points) = twin_case
    settings = TrackingSettings(streamlines=100_000, draws=draws)
    result = track(field, seed, targets, settings, stop=stop)
    share = result.counts[0] / 100_000
    assert share.min() > 0.01
    assert (np.abs(counts / 1200 - share) < 3.5 * np.sqrt(share * (1 - share) / 1200)).all()
    assert result.n_steps / 100_000 == pytest.approx(mean_points, rel=0.05)


def test_neighbours_are_picked_with_trilinear_weights(simd_level):
    vectors = np.zeros((2, 2, 2, 1, 1, 3))
    vectors[...] = Y
    vectors[1, 0, 1] = X
    point = np.array([0.7, 0.2, 0.4])
    settings = TrackingSettings(streamlines=200_000, max_steps=1, step_mm=5)
    ahead = box(
        (3, 1, 1),
        2,
        affine=np.array([[5, 0, 0, -3.6], [0, 2, 0, 0.4], [0, 0, 2, 0.8], [0, 0, 0, 1]]),
    )
    result = track(field_of(vectors), 2 * point, [ahead], settings)
    assert result.counts[0, 0] / 200_000 == pytest.approx(0.7 * 0.8 * 0.4, abs=0.004)


class TestRules:
    field = uniform_field(SHAPE, X)

    def counts(self, *targets, settings=FEW, **masks):
        return track(self.field, CENTRE, targets, settings, **masks).counts[0].tolist()

    def test_both_halves_count_but_a_streamline_counts_once(self):
        both = Image(slab(3).data | slab(17).data, TWO_MM)
        assert self.counts(slab(3), slab(17), both, slab(10)) == [100] * 4

    def test_the_point_that_enters_a_termination_mask_counts(self):
        assert self.counts(slab(14), slab(15), slab(3), stop=slab(14, 16)) == [100, 0, 100]

    @pytest.mark.parametrize(("excluded", "expected"), [(17, [0, 100]), (3, [100, 0])])
    def test_an_exclusion_mask_discards_only_the_half_that_enters_it(self, excluded, expected):
        assert self.counts(slab(13), slab(6), avoid=slab(excluded)) == expected

    def test_waypoints_may_lie_on_either_half_but_all_are_needed(self):
        assert self.counts(slab(17), waypoints=[slab(4), slab(14)]) == [100]
        assert self.counts(slab(17), waypoints=[slab(4), box(SHAPE, 14, 0)]) == [0]
        assert self.counts(slab(17), waypoints=[slab(4)], avoid=slab(2)) == [0]

    def test_a_half_ends_after_its_last_step(self):
        near = TrackingSettings(streamlines=100, max_steps=12)
        assert self.counts(slab(13), slab(14), slab(7), slab(6), settings=near) == [100, 0, 100, 0]

    def test_many_overlapping_targets(self):
        targets = [slab(n % 9 + 11, 21) if n % 2 else box(SHAPE, n % 21, 0) for n in range(80)]
        assert self.counts(*targets) == [0, 100] * 40

    def test_distance_is_the_length_from_the_seed_to_the_target(self):
        result = track(self.field, [20.2, 8, 8], [slab(15), slab(7)], FEW)
        np.testing.assert_allclose(result.distances / result.counts, [[9.0, 5.5]])

    def test_paths_hold_each_streamline_once_and_skip_discarded_halves(self):
        result = track(self.field, CENTRE, (), FEW, stop=slab(15), avoid=slab(4), paths=True)
        np.testing.assert_array_equal(result.paths.data, 100 * box(SHAPE, slice(10, 16), 4, 4).data)

    def test_paths_with_distance_correction(self):
        settings = TrackingSettings(streamlines=100, distance_correction=True)
        result = track(self.field, [20.2, 8, 8], (), settings, paths=True)
        np.testing.assert_allclose(result.paths.data[[7, 10, 15], 4, 4], [550, 0, 900])

    def test_jitter_fills_the_seed_voxel(self):
        fine = np.diag([2, 0.5, 2, 1.0])
        fine[1, 3] = -0.25
        quarters = [box((21, 36, 9), 15, y, affine=fine) for y in range(14, 20)]
        settings = TrackingSettings(streamlines=20_000, jitter=True)
        result = track(self.field, box(SHAPE, 10, 4, 4), quarters, settings)
        np.testing.assert_allclose(
            result.counts[0] / 20_000, [0, 0.25, 0.25, 0.25, 0.25, 0], atol=0.01
        )


@pytest.mark.parametrize(("turn", "passes"), [(79, True), (81, False)])
def test_the_curvature_limit(turn, passes, simd_level):
    vectors = np.zeros((21, 21, 5, 1, 1, 3))
    vectors[:10] = X
    vectors[10:] = (np.cos(np.radians(turn)), np.sin(np.radians(turn)), 0)
    settings = TrackingSettings(streamlines=300, max_angle=80, loop_check=False)
    result = track(
        field_of(vectors), [8, 4, 4], [box((21, 21, 5), slice(None), slice(15, 21))], settings
    )
    assert (result.counts[0, 0] > 0) == passes


def test_the_loop_check_ends_a_streamline_that_circles(simd_level):
    grid = Image(np.ones((30, 30, 5), bool), TWO_MM)
    offsets = (grid.grid.points() - [27.3, 27.1, 0]) * [1, 1, 0]
    field = field_of(unit(np.cross(offsets, [0, 0, 1]))[:, :, :, None, None])
    steps = {
        check: track(
            field, [30, 28, 4], (), TrackingSettings(streamlines=200, loop_check=check)
        ).n_steps
        for check in (True, False)
    }
    assert steps[True] < steps[False] / 2


def test_the_closest_fibre_is_followed_if_it_is_large_enough(simd_level):
    vectors = np.zeros((*SHAPE, 1, 2, 3))
    vectors[..., 0, :] = X
    vectors[..., 1, :] = Y
    vectors[13:16, ..., 0, :] = Y
    vectors[13:16, ..., 1, :] = X
    for second, expected in ((0.02, 100), (0.005, 0)):
        result = track(field_of(vectors, [0.005, second]), CENTRE, [slab(18)], FEW)
        assert result.counts[0, 0] == expected


class TestRepeatability:
    field = field_of(noisy_field(2)[0])
    seeds = box((14, 12, 10), slice(5, 8), slice(5, 7), slice(4, 6))
    targets = (box((14, 12, 10), 11), box((14, 12, 10), slice(None), 9))
    settings = TrackingSettings(streamlines=9001, jitter=True)

    def run(self, seeds=None, **options):
        return track(
            self.field, seeds or self.seeds, self.targets, self.settings, paths=True, **options
        )

    def test_threads_change_nothing(self, simd_level):
        one = self.run(n_threads=1)
        three = self.run(n_threads=3)
        np.testing.assert_array_equal(one.counts, three.counts)
        np.testing.assert_array_equal(one.distances, three.distances)
        np.testing.assert_array_equal(one.paths.data, three.paths.data)

    def test_a_seed_ignores_the_other_seeds_but_not_the_random_seed(self):
        last = box((14, 12, 10), 7, 6, 5)
        np.testing.assert_array_equal(self.run(last).counts[0], self.run().counts[-1])
        assert (self.run(last).counts != self.run(last, random_seed=1).counts).any()

    @pytest.mark.skipif("avx512" not in supported_levels(), reason="this processor lacks AVX-512")
    def test_avx2_and_avx512_agree_to_the_bit(self, monkeypatch):
        results = []
        for level in ("avx2", "avx512"):
            monkeypatch.setenv("DTI_CONNECT_SIMD", level)
            results.append(self.run().paths.data)
        np.testing.assert_array_equal(*results)

    def test_the_sampled_streamlines_are_those_that_were_counted(self, simd_level):
        settings = TrackingSettings(streamlines=30, jitter=True)
        result = track(
            self.field,
            self.seeds,
            (),
            settings,
            avoid=self.targets[0],
            waypoints=self.targets[1:],
            paths=True,
            sample=10**6,
        )
        assert 0 < len(result.streamlines) == result.kept.sum() < 360
        visits = np.zeros((16, 14, 12), int)
        for line in result.streamlines:
            np.testing.assert_allclose(
                np.linalg.norm(np.diff(line, axis=0), axis=1), 0.5, atol=0.002
            )
            visits[tuple((np.rint(line / 2).astype(int) + 1).clip(0, [15, 13, 11]).T)] += 1
        assert np.abs(visits[1:-1, 1:-1, 1:-1] - result.paths.data.astype(int)).sum() <= 2


def test_streamline_counts_can_exceed_32_bits():
    settings = TrackingSettings()
    field = uniform_field(SHAPE, X)
    regions = merge_masks(field.mask.grid, [], [], None, None)
    tracker = Tracker(prepare_tracker_inputs(field, regions, settings), paths=True)
    tracker.paths[:] = 2**32 - 1
    last = 2**33 - 10
    tracker.run(np.array([CENTRE]), np.zeros(1, int), per_seed=2**33, skip=last, total=10, seed=0)
    assert tracker.paths[12, 4, 4] == 2**32 + 9


@pytest.mark.filterwarnings("ignore::dti_connect.DataWarning")
def test_seeds_and_samples_of_any_value_are_safe(simd_level):
    field = uniform_field(SHAPE, X, Y)
    field.directions[:] = np.random.default_rng(0).integers(0, 2**32, field.directions.shape)
    result = track(field, [CENTRE, [1e30, -1e30, 0], [-1.5, 8, 8]], [slab(10)], FEW, paths=True)
    assert result.counts[:2, 0].tolist() == [100, 0]


@pytest.mark.parametrize("draws", [1, 2, 3, 6])
def test_the_straightest_of_several_draws_is_followed(draws, simd_level):
    # One sample in four goes on; the others turn too sharply, and end the half.
    vectors = np.zeros((*SHAPE, 4, 1, 3))
    vectors[...] = X
    vectors[14:, :, :, 1:] = Y
    settings = TrackingSettings(streamlines=20_000, draws=draws, step_mm=2)
    counts = track(field_of(vectors), CENTRE, [slab(14), slab(15)], settings).counts[0]
    assert counts[1] / counts[0] == pytest.approx(min(draws / 4, 1), abs=0.015)


@pytest.mark.parametrize("n_fibres", [1, 2, 3])
@pytest.mark.parametrize("draws", [1, 2, 3, 4, 5, 6, 7, 13])
def test_every_candidate_is_compared(draws, n_fibres, simd_level):
    # Beyond the seed one candidate goes on, and the sample that is drawn decides its place.
    settings = TrackingSettings(streamlines=100, draws=draws)
    for fibre in range(n_fibres):
        vectors = np.zeros((*SHAPE, draws, n_fibres, 3))
        vectors[:13] = X
        vectors[13:] = Y
        vectors[13:, :, :, 0, fibre] = X
        field = field_of(vectors, [0.2] * n_fibres)
        assert track(field, CENTRE, [slab(19)], settings).counts[0, 0] == 100


@pytest.mark.parametrize("min_fraction", [0, 0.01, 0.3, 1])
def test_the_layout_holds_the_fibres_that_are_followed(min_fraction, tmp_path):
    rng = np.random.default_rng(0)
    field = field_of(unit(rng.normal(size=(*SHAPE, 50, 3, 3))), [0.2] * 3)
    values = [0, -0.0, -0.5, 1e-7, 0.01, 0.01001, 0.3, 0.31, 1, np.inf, np.nan]
    field.fractions[:] = rng.choice(values, field.fractions.shape)
    mapped = load_orientations(save_orientations(field, tmp_path / "fit"))
    regions = merge_masks(field.mask.grid, [], [], None, None)
    settings = TrackingSettings(draws=6, min_fraction=min_fraction)
    directions = prepare_tracker_inputs(mapped, regions, settings).field.directions
    expected = field.directions.copy()
    expected[:, :, 1:] *= field.fractions[:, :, 1:] > min_fraction
    assert not directions[0].any()
    np.testing.assert_array_equal(directions[1:], expected[:, np.arange(55) % 50])
    np.testing.assert_array_equal(mapped.directions, field.directions)


@pytest.mark.parametrize("distance_correction", [False, True])
def test_paths_hold_both_halves_at_their_greatest_length(distance_correction, simd_level):
    settings = TrackingSettings(
        streamlines=70, step_mm=2, max_steps=7, distance_correction=distance_correction
    )
    paths = track(uniform_field(SHAPE, X), CENTRE, (), settings, paths=True).paths.data
    steps = np.abs(np.arange(21) - 10)
    weights = 2 * steps if distance_correction else 1
    np.testing.assert_array_equal(paths[:, 4, 4], 70 * weights * (steps <= 7))
