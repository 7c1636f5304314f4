from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays
from hypothesis.strategies import integers

from dti_connect import Image
from dti_connect.anatomy.zones import Scheme
from dti_connect.parcellation.connections import measure_connections
from dti_connect.parcellation.measures import measure_parcels
from dti_connect.parcellation.parcels import HemisphereCounts, parcellate, warp_parcels
from dti_connect.parcellation.uncertainty import estimate_uncertainty
from dti_connect.parcellation.winners import (
    balanced,
    discount_by_path_length,
    proportions,
    winner_takes_all,
)
from dti_connect.settings import SegmentationSettings
from dti_connect.space.transforms import Warp
from tests.phantoms import box

SHAPE = (12, 8, 8)
EYE = np.eye(4)
TABLE = Scheme(name="ab", seed={}, zones=[{"name": "a"}, {"name": "b"}]).parcels()


def shift(x):
    return Warp(Image(np.tile(np.float32([x, 0, 0]), (*SHAPE, 1)), EYE))


def hemisphere(x, counts):
    seeds = box(SHAPE, x, slice(2, 2 + len(counts)), 4, affine=EYE)
    small = seeds.cropped(seeds.data)
    counts = np.array(counts, np.float32)
    return HemisphereCounts(
        seeds, small.filled(counts), small.filled(counts.sum(axis=1) / np.float32(5000))
    )


def parcels(min_reach=0.0):
    left = hemisphere(3, [[3000, 1000], [25, 25], [0, 49], [0, 0]])
    return parcellate(
        [left, hemisphere(6, [[0, 500], [100, 400]])],
        SegmentationSettings(min_reach=min_reach, smoothing_mm=0, balance_zones=False),
    )


def test_ties_go_to_the_first_and_nothing_to_zero():
    assert winner_takes_all(np.array([[1, 5, 5], [0, 0, 0], [0, 0, 1]])).tolist() == [2, 0, 3]


@given(arrays(np.uint64, (5, 4), elements=integers(0, 2**20)))
def test_proportions_sum_to_one_and_keep_the_winner(counts):
    shares = proportions(counts)
    np.testing.assert_allclose(shares.sum(axis=1), counts.any(axis=1), atol=1e-6)
    np.testing.assert_array_equal(winner_takes_all(shares), winner_takes_all(counts))


@pytest.mark.parametrize(
    ("min_reach", "labels"),
    [(0, [1, 1, 2, 0, 4, 4]), (0.01, [1, 1, 0, 0, 4, 4]), (0.4, [1, 0, 0, 0, 0, 0])],
)
def test_the_threshold_is_on_the_share_that_reaches_any_target(min_reach, labels):
    found = parcels(min_reach)
    assert found.labels.data[found.seeds.data].tolist() == labels


def test_measures_by_hand():
    fa = Image(np.full(SHAPE, 0.4), EYE)
    fa.data[3, 3] = 0
    first, _, absent, last = measure_parcels(
        parcels(),
        estimate_uncertainty(parcels(), 5000),
        TABLE,
        shift(10),
        {"fa": fa},
        {"connection": [0.1, 0.2, 0.3, 0.4]},
    )
    assert (first["volume_mm3"], first["centre_y"], first["template_centre_x"]) == (2, 2.5, 13)
    assert (first["reach"], first["proportion"], first["fa"]) == pytest.approx((0.405, 0.625, 0.4))
    assert (last["name"], last["centre_x"]) == ("R_b", 6)
    assert (first["peak_y"], first["template_peak_x"]) == (2, 13)
    assert first["centre_y_low"] == 2 < first["centre_y_high"]
    assert (absent["volume_mm3"], absent["connection"]) == (0, 0.3)
    assert {absent[name] for name in ("centre_x", "reach", "fa")} == {None}


def test_warping_moves_the_parcels_and_keeps_the_threshold():
    found = parcels(0.01)
    moved = warp_parcels(found, Image(np.zeros(SHAPE), EYE).grid, shift(2), shift(-2))
    np.testing.assert_allclose(
        moved.seeds.true_points(), found.seeds.true_points() + np.array([2, 0, 0])
    )
    for name in ("labels", "proportions", "raw", "reach"):
        np.testing.assert_allclose(
            getattr(moved, name).data[moved.seeds.data], getattr(found, name).data[found.seeds.data]
        )


def test_balancing_rescues_a_weak_target_but_not_strays():
    shares = np.tile([0.7, 0.2999, 0, 0.0001], (100, 1))
    shares[:10] = [0.6, 0.2, 0.2, 0]
    shares[-1] = [0.006, 0.002, 0.002, 0]  # the same proportions, of a hundredth as many
    assert winner_takes_all(balanced(shares)).tolist() == [3] * 10 + [1] * 90


def test_a_detour_loses_but_a_distant_target_does_not():
    lengths = np.array([[10.0, 80], [10, 80], [30, 80]])
    weighted = discount_by_path_length(np.full((3, 2), 90.0), lengths)
    np.testing.assert_allclose(weighted, [[90, 90], [90, 90], [10, 90]], rtol=1e-5)
    assert not discount_by_path_length(np.zeros((3, 2)), lengths).any()


def test_streamlines_that_ran_far_inside_the_seed_lose_their_vote():
    side = hemisphere(3, [[600, 400]] * 3)
    settings = SegmentationSettings(smoothing_mm=0, balance_zones=False)

    def labels(*mm):
        inside = side.scores.with_data(side.scores.data * np.float32(mm))
        found = parcellate([replace(side, seed_distances=inside)], settings)
        return found.labels.data[found.seeds.data].tolist()

    assert labels(4, 4) == labels(20, 20) == [1, 1, 1]
    assert labels(20, 4) == [2, 2, 2]


def test_pooling_stays_in_a_hemisphere_and_trusts_the_voxels_with_most_streamlines():
    left = hemisphere(3, [[900, 0], [0, 2], [900, 0]])
    right = hemisphere(4, [[0, 5000]] * 3)
    found = parcellate([left, right], SegmentationSettings(balance_zones=False))
    assert found.labels.data[found.seeds.data].tolist() == [1, 1, 1, 4, 4, 4]
    assert not found.proportions.data[found.labels.data == 1, 2:].any()


def test_a_label_is_uncertain_at_a_tie_or_on_few_streamlines():
    left = hemisphere(3, [[4000, 10], [2001, 2000], [1, 0]])
    plain = SegmentationSettings(smoothing_mm=0, balance_zones=False)
    found = parcellate([left, hemisphere(6, [[0, 500]])], plain)
    clear, tied, sparse, _ = estimate_uncertainty(found, 5000).certainty.data[found.seeds.data]
    assert clear == 1
    assert tied == pytest.approx(0.5, abs=0.1)
    assert 0.6 < sparse < 0.95


def test_the_uncertainty_does_not_depend_on_the_number_of_threads():
    one = estimate_uncertainty(parcels(), 5000)
    three = estimate_uncertainty(parcels(), 5000, n_threads=3)
    np.testing.assert_array_equal(one.certainty.data, three.certainty.data)
    np.testing.assert_array_equal(one.centres, three.centres)
    np.testing.assert_array_equal(one.peaks, three.peaks)


def weak_second_target(count):
    return [hemisphere(3, [[4000, count], *[[4000, 0]] * 4]), hemisphere(6, [[0, 500]])]


def test_strengths_by_hand_are_untouched_by_balancing():
    sides = weak_second_target(1000)
    settings = SegmentationSettings(smoothing_mm=0)
    found = parcellate(sides, settings)
    assert found.labels.data[found.seeds.data].tolist() == [2, 1, 1, 1, 1, 4]
    np.testing.assert_allclose(found.raw.data[found.seeds.data][0], [0.8, 0.2, 0, 0])
    strengths = measure_connections(sides, (5000, 1000), found, settings)
    np.testing.assert_allclose(strengths["connection"], [0.8, 0.04, 0, 0.5])
    np.testing.assert_allclose(strengths["connection_share"], [20 / 21, 1 / 21, 0, 1])
    assert strengths["raw_volume_mm3"].tolist() == [5, 0, 0, 1]
    assert strengths["gain"][:2] == pytest.approx([1, 0.625 / (1 / 15 + 0.00625)])


@pytest.mark.parametrize(("min_arrivals", "label"), [(0, 2), (0.005, 1)])
def test_a_target_that_almost_nothing_reaches_gets_no_parcel(min_arrivals, label):
    settings = SegmentationSettings(smoothing_mm=0, min_arrivals=min_arrivals)
    found = parcellate(weak_second_target(40), settings)
    assert found.labels.data[found.seeds.data][0] == label
    assert found.raw.data[found.seeds.data][0, 1] == pytest.approx(40 / 4040)
