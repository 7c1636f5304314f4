"""A quick, seeded run of the designs of benchmarks/group_statistics.py.

With 100 cohorts, a true rate of 5% stays within the limit 199 times in 200. A pooled-variance
permutation test gives 30% and 62% in the two designs whose smaller group varies more.
"""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_limits

BENCHMARK = Path(__file__).parents[2] / "benchmarks/group_statistics.py"
benchmark = SimpleNamespace(**runpy.run_path(str(BENCHMARK)))
pytestmark = pytest.mark.filterwarnings("ignore::dti_connect.DataWarning")
N_COHORTS = 100
LIMIT = 0.11


@pytest.fixture(autouse=True)
def _one_thread():
    with threadpool_limits(1):
        yield


@pytest.mark.parametrize(
    "design",
    [
        "20 against 20",
        "15 against 45, SD x1.5 in the 15",
        "10 against 30, SD x2 in the 10",
        "10 against 30, SD x2 in the 30",
        "lognormal, 10 against 30",
        "mostly zero, 10 against 30",
        "a confounded site",
        "three groups of unlike size and SD",
        "paired",
        "visit by group",
        "missing parcels",
    ],
)
def test_null_cohorts_rarely_give_a_finding(design):
    rates = benchmark.error_rates(benchmark.NULL_DESIGNS[design], N_COHORTS, 100)
    assert rates[["FWE", "FWE within a measure", "any q < 0.05"]].max() <= LIMIT
    assert 0.005 < rates["p < 0.05"] < 0.06


def test_null_cohorts_rarely_give_a_significant_voxel():
    assert benchmark.voxelwise_error((10, 30), (2, 1), N_COHORTS, 100) <= LIMIT


def test_a_large_effect_is_found_and_a_sparse_parcel_does_not_hide_it():
    complete, with_sparse_parcel = benchmark.detections(60, 200, with_pooled_t=False)
    assert complete > 0.6
    assert with_sparse_parcel > complete - 0.05


@pytest.mark.parametrize("design", ["normal, with age", "lognormal connection"])
def test_one_healthy_deviation_in_twenty_is_significant(design):
    rates = benchmark.deviation_rates(*benchmark.DEVIATION_DESIGNS[design], 40)
    assert rates.iloc[:2].between(0.03, 0.07).all()
    assert rates["FWE of a patient"] <= LIMIT


@pytest.mark.parametrize("design", ["zero in two fifths, else lognormal", "mostly zero"])
def test_measures_that_are_often_zero_give_no_more_deviations(design):
    assert benchmark.deviation_rates(*benchmark.DEVIATION_DESIGNS[design], 20).max() <= 0.07
