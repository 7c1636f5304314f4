import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays
from hypothesis.strategies import integers

from dti_connect import Image
from dti_connect.anatomy.zones import Scheme
from dti_connect.io.transforms import Warp
from dti_connect.parcellation.measures import measure_parcels
from dti_connect.parcellation.parcels import HemisphereCounts, parcellate, warp_parcels
from dti_connect.parcellation.winners import proportions, winner_takes_all
from tests.phantoms import box

SHAPE, EYE = (12, 8, 8), np.eye(4)
TABLE = Scheme(name="ab", seed={}, zones=[{"name": "a"}, {"name": "b"}]).parcels()


def shift(x):
    return Warp(Image(np.tile(np.float32([x, 0, 0]), (*SHAPE, 1)), EYE))


def hemisphere(x, counts):
    seeds = box(SHAPE, x, slice(2, 2 + len(counts)), 4, affine=EYE)
    small, counts = seeds.cropped(seeds.data), np.array(counts, np.float32)
    return HemisphereCounts(
        seeds, small.filled(counts), small.filled(counts.sum(axis=1) / np.float32(5000))
    )


def parcels(min_reach=0.0):
    left = hemisphere(3, [[3000, 1000], [25, 25], [0, 49], [0, 0]])
    return parcellate([left, hemisphere(6, [[0, 500], [100, 400]])], min_reach)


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
def test_the_threshold_is_on_the_share_that_reaches_any_zone(min_reach, labels):
    found = parcels(min_reach)
    assert found.labels.data[found.seeds.data].tolist() == labels


def test_measures_by_hand():
    fa = Image(np.full(SHAPE, 0.4), EYE)
    fa.data[3, 3] = 0
    first, _, absent, last = measure_parcels(parcels(), TABLE, shift(10), {"fa": fa})
    assert (first["volume_mm3"], first["centre_y"], first["template_centre_x"]) == (2, 2.5, 13)
    assert (first["reach"], first["proportion"], first["fa"]) == pytest.approx((0.405, 0.625, 0.4))
    assert (last["name"], last["centre_x"]) == ("R_b", 6)
    assert absent["volume_mm3"] == 0
    assert "centre_x" not in absent


def test_warping_moves_the_parcels_and_keeps_the_threshold():
    found = parcels(0.01)
    moved = warp_parcels(found, Image(np.zeros(SHAPE), EYE).grid, shift(2), shift(-2))
    np.testing.assert_allclose(
        moved.seeds.true_points(), found.seeds.true_points() + np.array([2, 0, 0])
    )
    for name in ("labels", "proportions", "reach"):
        np.testing.assert_allclose(
            getattr(moved, name).data[moved.seeds.data], getattr(found, name).data[found.seeds.data]
        )
