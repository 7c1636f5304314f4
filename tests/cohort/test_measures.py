"""Each measure against cases worked by hand, and against its definition written naively."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays
from hypothesis.strategies import integers, sampled_from, tuples
from scipy import sparse
from scipy.spatial.distance import directed_hausdorff

from dti_connect.cohort.atlas import (
    average_by_participant,
    build_atlas,
    frequency_above,
    overlap_with_others,
)
from dti_connect.cohort.reproducibility import compare_parcellations
from dti_connect.cohort.stack import Stack
from dti_connect.cohort.statistics import binomial_p_of_hits, intraclass_correlation, unusually_low
from dti_connect.space.images import Grid

GRID = Grid((3, 2, 2), np.diag([1.0, 2, 3, 1]))
POINTS = GRID.points().reshape(-1, 3, order="F")
LABELS = [1, 2, 3]


def stack_of(labels=None, shares=None):
    """Return a stack of (results, voxels) `labels` and (results, voxels, labels) `shares`."""
    shares = np.equal.outer(labels, LABELS) if shares is None else shares
    shares = np.asarray(shares, np.float32)
    labels = np.zeros(shares.shape[:2], int) if labels is None else np.array(labels)
    return Stack(
        GRID,
        np.arange(labels.shape[1]),
        labels,
        [sparse.csr_array(m) for m in np.moveaxis(shares, 2, 0)],
    )


def test_two_images_by_hand():
    found = compare_parcellations(stack_of([[1, 1, 1, 2, 0, 0], [1, 1, 2, 2, 2, 0]]), LABELS)
    # Label 1: 2 shared of 3, mean size 2.5. Label 2: 1 shared of 3, mean size 2.
    assert found.overall["tao_unweighted"] == pytest.approx(3 / 6)
    assert found.overall["tao_inverse_volume"] == pytest.approx(
        (2 / 2.5 + 1 / 2) / (3 / 2.5 + 3 / 2)
    )
    assert found.overall["share_alike"] == pytest.approx(3 / 5)
    one, two, absent = found.by_label
    assert (one["obl_unweighted"], one["dice"], two["tanimoto"]) == pytest.approx(
        (2 / 3, 0.8, 1 / 3)
    )
    assert (one["volume_mean_mm3"], one["volume_sd_mm3"]) == pytest.approx((15, 6 / np.sqrt(2)))
    assert (one["hausdorff_mm"], one["centre_distance_mm"]) == pytest.approx((1, 0.5))
    assert two["hausdorff_mm"] == pytest.approx(np.hypot(2, 2))
    assert (absent["n_present"], absent["volume_mean_mm3"]) == (0, 0)
    assert np.isnan(
        [absent[key] for key in ("obl_unweighted", "dice", "hausdorff_mm", "fuzzy_dice")]
    ).all()


def test_two_maps_by_hand():
    maps = [[[0.5, 0.5], [1, 0]], [[0.25, 0.75], [0.5, 0.5]]]
    found = compare_parcellations(stack_of(shares=maps), [1, 2], hard=False)
    assert found.overall["fuzzy_tao_unweighted"] == pytest.approx((0.75 + 0.5) / (1.5 + 1.25))
    assert found.by_label[1]["fuzzy_obl_unweighted"] == pytest.approx(0.4)


def test_one_result_has_no_overlap_rather_than_none_or_all():
    found = compare_parcellations(stack_of([[1, 2, 0]]), LABELS)
    assert np.isnan([value for key, value in found.overall.items() if key != "n_results"]).all()
    assert list(found.pairs(["only"])) == []


def naive_overlap(maps, pairs, labels, inverse_volume):
    intersection = union = 0
    for i, j in pairs:
        for k in labels:
            a = maps[i][:, k]
            b = maps[j][:, k]
            if a.any() or b.any():
                weight = 2 / (a.sum() + b.sum()) if inverse_volume else 1
                intersection += weight * np.minimum(a, b).sum()
                union += weight * np.maximum(a, b).sum()
    return intersection / union if union else np.nan


def assert_overlaps_match(found, maps, prefix):
    pairs = list(combinations(range(len(maps)), 2))
    for inverse, name in enumerate(["unweighted", "inverse_volume"]):
        ours = [
            found.overall[f"{prefix}tao_{name}"],
            *(row[f"{prefix}obl_{name}"] for row in found.by_label),
        ]
        naive = [
            naive_overlap(maps, pairs, labels, inverse) for labels in (range(3), [0], [1], [2])
        ]
        np.testing.assert_allclose(ours, naive, atol=1e-9)
        naive = [naive_overlap(maps, [pair], range(3), inverse) for pair in pairs]
        np.testing.assert_allclose(found.by_pair[f"{prefix}obp_{name}"], naive, atol=1e-9)


@given(arrays(int, tuples(integers(2, 5), sampled_from([12])), elements=integers(0, 3)))
def test_hard_measures_match_their_definitions(labels):
    found = compare_parcellations(stack_of(labels), LABELS)
    for prefix in ("", "fuzzy_"):
        assert_overlaps_match(found, np.equal.outer(labels, LABELS).astype(float), prefix)
    used = [column for column in labels.T if column.any()]
    np.testing.assert_allclose(
        found.overall["share_alike"], np.mean([len({*c}) == 1 for c in used] or np.nan)
    )
    for label, row in zip(LABELS, found.by_label, strict=True):
        pairs = list(combinations(labels == label, 2))
        both = [(POINTS[a], POINTS[b]) for a, b in pairs if a.any() and b.any()]
        naive = {
            "dice": [2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs if (a | b).any()],
            "tanimoto": [(a & b).sum() / (a | b).sum() for a, b in pairs if (a | b).any()],
            "hausdorff_mm": [
                max(directed_hausdorff(a, b)[0], directed_hausdorff(b, a)[0]) for a, b in both
            ],
            "centre_distance_mm": [
                np.linalg.norm(a.mean(axis=0) - b.mean(axis=0)) for a, b in both
            ],
        }
        for key, values in naive.items():
            np.testing.assert_allclose(row[key], np.mean(values or np.nan), atol=1e-5)


@given(arrays(float, (4, 12, 3), elements=sampled_from([0, 0, 0.125, 0.5, 1])))
def test_fuzzy_measures_match_their_definitions(maps):
    assert_overlaps_match(
        compare_parcellations(stack_of(shares=maps), LABELS, hard=False), maps, "fuzzy_"
    )


def test_the_intraclass_correlation_of_shrout_and_fleiss():
    # Their Table 2, for which their Table 4 gives ICC(1,1) = .17; the interval is from F = 1.79.
    ratings = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    assert intraclass_correlation(ratings) == pytest.approx((0.166, -0.133, 0.723), abs=1e-3)
    assert intraclass_correlation([*ratings, [3]]) == intraclass_correlation(ratings)
    assert intraclass_correlation([[1, 1], [2, 2, 2]]) == (1, 1, 1)
    assert np.isnan(
        [*intraclass_correlation([[1, 2]]), *intraclass_correlation([[0, 0], [0, 0]])]
    ).all()


def test_its_interval_covers_the_truth_with_unequal_numbers_of_scans():
    rng = np.random.default_rng(0)
    found = np.array(
        [
            intraclass_correlation([rng.normal(0, 2) + rng.normal(size=n) for n in [2, 3, 4] * 4])
            for _ in range(400)
        ]
    )
    assert 0.92 < np.mean((found[:, 1] < 0.8) & (found[:, 2] > 0.8)) < 0.98


def test_the_binomial_tail_by_hand():
    assert binomial_p_of_hits(9, 10, 0.25) == pytest.approx(10 * 0.25**9 * 0.75 + 0.25**10)


def test_outliers_need_a_cohort_and_a_real_drop():
    assert unusually_low(np.array([0.7, 0.72, 0.69, 0.71, 0.4, 0.99]), 0.05).tolist() == [
        0,
        0,
        0,
        0,
        1,
        0,
    ]
    assert not unusually_low(np.array([0.7, 0.7, 0.7, 0.7, 0.69]), 0.05).any()
    assert not unusually_low(np.array([0.7, 0.7, 0.1]), 0.05).any()


def test_the_atlas_by_hand_with_each_participant_once():
    shares = [[[1, 0], [0.6, 0.4]]] * 3 + [[[0.25, 0.75], [0, 0]], [[0.375, 0.625], [0, 0]]]
    stack = stack_of([[1, 1]] * 3 + [[2, 0]] * 2, shares)
    participants = ["c", "c", "c", "a", "b"]
    atlas = build_atlas(average_by_participant(stack, participants))
    np.testing.assert_allclose(
        frequency_above(average_by_participant(stack, participants), 0.25),
        [[2 / 3, 2 / 3], [1 / 3, 1 / 3]],
    )
    np.testing.assert_allclose(atlas.mean[0], [1.625 / 3, 1.375 / 3], rtol=1e-6)
    assert (atlas.labels.tolist(), atlas.agreement.tolist()) == ([2, 0], [2, 0])
    # The others of c are a and b, whose mean in the first voxel is (0.3125, 0.6875).
    assert overlap_with_others(stack, participants)[0] == pytest.approx(0.3125 / (1 + 0.6875 + 1))
