"""Interpolation, filters and the local correlation, against SciPy and a NumPy twin."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from dti_connect import Image
from dti_connect.kernels.correlation import LocalCorrelation
from dti_connect.kernels.dispatch import supported_levels
from dti_connect.kernels.voxels import (
    gaussian_weights,
    sample_lattice,
    sample_points,
    separable_filter,
)
from dti_connect.space.images import Grid
from dti_connect.space.morphology import distance_to, fill_holes
from dti_connect.space.resampling import labels_at, smooth, values_at
from tests.twins.correlation import local_correlation

SHAPES = st.tuples(*[st.integers(1, 9)] * 2, st.integers(1, 80))
LAYOUTS = st.sampled_from(
    [np.ascontiguousarray, np.asfortranarray, lambda a: a[::-1, :, ::-1].copy()[::-1, :, ::-1]]
)
EYE = np.eye(4)


def random(*shape):
    return np.random.default_rng(0).random(shape, np.float32)


@given(SHAPES, LAYOUTS, st.booleans(), st.sampled_from([0, 1]))
def test_nearest_and_linear_values_inside_and_outside_the_image(shape, layout, extend, order):
    volume = layout(random(*shape))
    points = random(300, 3) * np.add(shape, 4) - 2.5
    mode = "nearest" if extend else "grid-constant"
    expected = ndimage.map_coordinates(volume, points.T, order=order, mode=mode)
    result = values_at(Image(volume, EYE), points, order, extend=extend)
    np.testing.assert_allclose(result, expected, atol=3e-5)


@given(SHAPES, LAYOUTS, st.booleans())
def test_cubic_interpolation(shape, layout, extend):
    volume = layout(random(*shape))
    points = random(100, 3) * np.subtract(shape, 1)
    mode = "nearest" if extend else "grid-constant"
    expected = ndimage.map_coordinates(volume, points.T, order=3, mode=mode)
    [result] = sample_points(volume[None], EYE, points, 3, extend=extend)
    np.testing.assert_allclose(result, expected, atol=1e-4)


@pytest.mark.parametrize("movement", [0, 0.02, 0.5])
def test_cubic_resampling_whether_or_not_neighbouring_points_stay_in_step(movement, simd_level):
    volume = random(9, 10, 70)
    matrix = EYE + movement * (random(4, 4) - 0.5)
    points = np.indices(volume.shape).reshape(3, -1).T @ matrix[:3, :3].T + matrix[:3, 3]
    points = points.clip(0, np.subtract(volume.shape, 1))
    expected = ndimage.map_coordinates(volume, points.T, order=3, mode="nearest")
    result = sample_lattice(volume[None], matrix, volume.shape, 3, extend=True)
    np.testing.assert_allclose(result.ravel(), expected, atol=1e-4)


@given(SHAPES, LAYOUTS)
def test_a_lattice_is_sampled_as_its_points_are(shape, layout):
    volume = layout(random(7, 8, 9))[None]
    matrix = EYE + 0.2 * random(4, 4)
    indices = np.indices(shape, np.float32)
    moves = random(3, *shape)
    for displacement, points in ((None, indices), (moves, indices + moves)):
        result = sample_lattice(volume, matrix, shape, displacement=displacement, n_threads=3)
        expected = sample_points(volume, matrix, points.reshape(3, -1).T)
        np.testing.assert_allclose(result.ravel(), expected[0], atol=1e-4)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_huge_and_non_finite_points_read_nothing_outside_the_image(order, simd_level):
    points = np.array(list(product([np.nan, np.inf, -np.inf, 1e30, -1e30], repeat=3)))
    result = sample_points(np.ones((1, 3, 3, 3)), EYE, points, order, extend=True)
    np.testing.assert_allclose(result, 1, atol=1e-5)


def test_labels_win_by_their_summed_weight_whatever_their_values():
    labels = np.full((2, 2, 2), 2**30 + 1, np.int32)
    labels[0, 0, 0] = -7
    points = np.array([[0.1, 0.1, 0.1], [0.4, 0.4, 0.4], [1.0, 1, 1.6], [9, 9, 9]])
    assert labels_at(Image(labels, EYE), points).tolist() == [-7, 2**30 + 1, 0, 0]


@given(SHAPES, LAYOUTS, st.floats(0, 4))
def test_smoothing(shape, layout, mm):
    volume = layout(random(*shape))
    sizes = np.array([1, 2, 0.5])
    result = smooth(Image(volume, np.diag([*sizes, 1])), mm).data
    np.testing.assert_allclose(result, ndimage.gaussian_filter(volume, mm / sizes), atol=1e-5)


@given(SHAPES, LAYOUTS, st.floats(0.5, 9))
def test_distances_are_exact_up_to_their_limit(shape, layout, limit):
    mask = layout(random(*shape) > 0.97)
    sizes = [1, 2.5, 0.7]
    mask[0, 0, 0] = True
    expected = ndimage.distance_transform_edt(~mask, sampling=sizes)
    result = distance_to(Image(mask, np.diag([*sizes, 1])), limit)
    np.testing.assert_allclose(np.minimum(result, limit), np.minimum(expected, limit), atol=1e-4)


@given(layout=LAYOUTS, gaps=st.sampled_from([0.2, 0.35, 0.6]), margin=st.integers(0, 2))
def test_holes_are_filled_slice_by_slice(layout, gaps, margin):
    mask = layout(np.pad(random(12, 13, 14) > gaps, [(0, margin), (margin, 0), (margin, margin)]))
    expected = np.zeros_like(mask)
    for axis in range(3):
        slices = [ndimage.binary_fill_holes(plane) for plane in np.moveaxis(mask, axis, 0)]
        expected |= np.stack(slices, axis)
    assert expected.sum() > mask.sum()
    np.testing.assert_array_equal(fill_holes(Image(mask, EYE)).data, expected)


@given(layout=LAYOUTS, stretch=st.sampled_from([1, 0.7]))
def test_interpolation_gives_the_same_bits_in_any_order_of_memory(layout, stretch):
    # Without a stretch, neighbouring points fall in neighbouring voxels and share their loads.
    data = random(40, 5, 41)
    affine = np.diag([stretch, stretch, stretch, 1.0])
    affine[:3, 3] = 0.3
    grid = Grid(data.shape, affine)
    shuffle = np.random.default_rng(0).permutation(data.size)
    expected = values_at(Image(data, EYE), grid.points().reshape(-1, 3)[shuffle])
    for order in "CF":
        values = values_at(Image(layout(data), EYE), grid.points(order))
        np.testing.assert_array_equal(values.ravel()[shuffle], expected)


def test_every_simd_level_and_any_threads_give_the_same_bits(monkeypatch):
    volumes = random(2, 11, 13, 70)
    results = set()
    for level, n_threads in product(supported_levels(), (1, 4)):
        monkeypatch.setenv("DTI_CONNECT_SIMD", level)
        blurred = separable_filter(volumes, [gaussian_weights(1.3)] * 3, n_threads=n_threads)
        moved = [
            sample_lattice(blurred, 0.93 * EYE, (9, 14, 61), order, n_threads=n_threads)
            for order in (0, 1, 3)
        ]
        results.add(np.array(moved).tobytes())
    assert len(results) == 1


@pytest.mark.parametrize("any_sign", [False, True])
def test_the_correlation_and_its_gradient_match_the_twin(any_sign):
    fixed, moved, weight = random(3, 9, 10, 11).astype(float)
    weight = np.pad(weight[2:-2, 2:-2, 2:-2], 2)
    correlation = LocalCorrelation(fixed, weight, 2, 0.01, any_sign=any_sign, n_threads=2)
    score, gradient = correlation(moved.astype(np.float32))
    expected = local_correlation(fixed, moved, weight, 2, 0.01, any_sign)
    assert score * weight.sum() == pytest.approx(expected, rel=1e-3)
    for voxel in [(4, 4, 4), (2, 7, 5), (6, 3, 8)]:
        brighter = moved.copy()
        brighter[voxel] += 1e-6
        slope = (local_correlation(fixed, brighter, weight, 2, 0.01, any_sign) - expected) / 1e-6
        np.testing.assert_allclose(
            gradient[:, *voxel], slope * np.array(np.gradient(moved))[:, *voxel], rtol=5e-3
        )
