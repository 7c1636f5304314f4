import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from dti_connect import (
    ClusterSettings,
    DataWarning,
    Image,
    InputError,
    TrackingSettings,
    cluster_seeds,
    connectivity_matrix,
    fit_orientations,
    track,
)
from dti_connect.parcellation.spectral import leading_modes
from dti_connect.simulate.signal import spiral_gradients
from tests.phantoms import QUICK_FIT, box, tensor_scan, unit

SQUARE = ClusterSettings(matrix="seeds", streamlines=1)


def runs(values):
    return 1 + np.count_nonzero(np.diff(values))


@pytest.mark.parametrize("n", [120, 600])
def test_a_shuffled_hierarchy_is_put_back_in_order(n):
    rng = np.random.default_rng(n)
    unit_of = rng.permutation(n) * 6 // n
    system = unit_of // 2
    matrix = (
        0.1 * rng.random((n, n))
        + 0.3 * (system == system[:, None])
        + 0.6 * (unit_of == unit_of[:, None])
    )
    found = cluster_seeds(matrix, SQUARE)
    assert found.structured
    assert (runs(system[found.order]), runs(unit_of[found.order])) == (3, 6)
    three = cluster_seeds(matrix, SQUARE.model_copy(update={"count": 3}))
    assert adjusted_rand_score(system, three.labels) == 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n", [60, 400])
def test_a_random_matrix_has_no_structure(n, seed):
    rng = np.random.default_rng(seed)
    square = rng.random((n, n))
    for matrix, settings in (
        (square, SQUARE),
        (square + square.T, SQUARE),
        (rng.random((n, 150)) < 0.2, None),
    ):
        with pytest.warns(DataWarning, match="no structure"):
            found = cluster_seeds(matrix, settings)
        assert not found.structured
        assert (found.labels == 1).all()


@pytest.mark.parametrize("n", [50, 400])
def test_the_fiedler_vector_of_a_chain_runs_along_it(n):
    place = np.random.default_rng(0).permutation(n)
    _, vectors = leading_modes(np.exp(-np.abs(place - place[:, None]) * 4 / n), 1)
    assert abs(np.corrcoef(vectors[:, 0], np.cos(np.pi * place / n))[0, 1]) > 0.99


@pytest.fixture(scope="module")
def two_regions():
    """Side by side in the seed, two bundles part to the left and the right."""
    shape = (30, 20, 5)
    x = np.indices(shape)[0] - 14.5
    axes = unit(np.stack([np.sign(x), 0.35 + 0 * x, 0 * x], axis=-1))[..., None, :]
    axes[:, :, :, :] = np.where(np.abs(x)[..., None, None] < 1, 0, axes)
    scan, mask = tensor_scan(axes, 0.6, spiral_gradients(20), 12)
    seeds = box(shape, slice(8, 22), slice(9, 11), slice(1, 3))
    seeds = seeds.with_data(seeds.data & mask.data)
    return fit_orientations(scan, mask, QUICK_FIT), seeds, x[seeds.data] > 0


@pytest.mark.parametrize("matrix", ["brain", "seeds"])
def test_two_regions_are_split(matrix, two_regions):
    field, seeds, truth = two_regions
    settings = ClusterSettings(matrix=matrix, count=2 if matrix == "seeds" else None)
    found = cluster_seeds(
        connectivity_matrix(
            field, seeds, TrackingSettings(streamlines=300), cell_mm=settings.cells
        ),
        settings,
    )
    assert adjusted_rand_score(truth, found.labels) > 0.9


def test_a_row_of_the_matrix_is_that_seeds_path_map(two_regions):
    field, seeds, _ = two_regions
    settings = TrackingSettings(streamlines=100)
    matrix = connectivity_matrix(field, seeds, settings, cell_mm=None, n_threads=2).toarray()
    one = Image(np.zeros_like(seeds.data), seeds.affine)
    one.data[tuple(np.argwhere(seeds.data)[7])] = True
    paths = track(field, one, settings=settings, paths=True).paths
    np.testing.assert_allclose(matrix[7], paths.data[seeds.data] / 100, rtol=1e-6)


def test_a_seed_with_no_connection_gets_no_label():
    matrix = np.kron(np.eye(2), np.ones((10, 10)))
    matrix[3] = 0
    assert np.flatnonzero(cluster_seeds(matrix).labels == 0).tolist() == [3]
    with pytest.raises(InputError, match="too few to cluster"):
        cluster_seeds(0 * matrix)


def test_more_clusters_than_it_looks_for_are_not_passed_off_as_two():
    with pytest.warns(DataWarning, match="give --n-clusters"):
        cluster_seeds(np.kron(np.eye(10), np.ones((10, 10))))
