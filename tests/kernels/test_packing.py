import numpy as np
import pytest

from dti_connect.kernels.packing import pack_directions, pack_fractions, unpack_directions
from tests.phantoms import unit


def test_a_direction_survives_to_a_tenth_of_a_degree():
    vectors = np.r_[unit(np.random.default_rng(0).normal(size=(20_000, 3))), np.eye(3), -np.eye(3)]
    packed = pack_directions(vectors)
    assert packed.all()
    assert np.linalg.norm(unpack_directions(packed) - vectors, axis=1).max() < np.radians(0.07)


def test_zero_means_no_fibre():
    assert pack_directions(np.zeros((1, 3)))[0] == 0
    assert not unpack_directions(np.zeros(1, np.uint32)).any()


def test_fractions_are_rounded_exactly_as_numpy_rounds_them():
    fractions = np.exp(np.random.default_rng(0).uniform(-42, 0, 100_000)).astype(np.float32)
    np.testing.assert_array_equal(pack_fractions(fractions), fractions.astype(np.float16))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_component_is_rounded_to_the_nearest_step(dtype):
    vectors = np.random.default_rng(0).uniform(-1, 1, (5000, 6)).astype(dtype)[:, ::2]
    x, y, z = np.rint(vectors * np.array([1023, 1023, 511], dtype)).astype(np.int32).T
    expected = (x << 21) | ((y & 0x7FF) << 10) | (z & 0x3FF)
    np.testing.assert_array_equal(pack_directions(vectors).view(np.int32), expected)
