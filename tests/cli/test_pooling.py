"""What the group level refuses to pool, and what it warns of before it does."""

import json

import numpy as np
import pytest

from dti_connect.derivatives.ledger import Failure, Ledger
from dti_connect.derivatives.results import find_results
from tests.cohorts import write_result


@pytest.fixture
def folders(tmp_path):
    for scan in ("sub-01", "sub-02"):
        write_result(tmp_path / "out", scan, np.random.default_rng(0))
        (tmp_path / "bids" / scan).mkdir(parents=True)
    return tmp_path / "bids", tmp_path / "out"


def alter_second_record(out, alter):
    result = find_results(out)[1]
    alter(result.record)
    result.sidecar.write_text(json.dumps(result.record))


def test_two_schemes_of_one_name_are_never_pooled(folders, cli):
    alter_second_record(folders[1], lambda record: record["Scheme"]["zones"].reverse())
    status, printed = cli(*folders, "group", "--dry-run", "--allow-mixed-settings")
    assert status == 2
    assert "The behrens7 results cannot be pooled: Scheme.zones is" in printed


def test_different_settings_are_pooled_only_on_request_and_with_a_warning(folders, cli):
    alter_second_record(folders[1], lambda record: record["Settings"]["fit"].update(fibres=3))
    status, printed = cli(*folders, "group", "--dry-run")
    assert (status, "3 for sub-02" in printed) == (2, True)
    status, printed = cli(*folders, "group", "--dry-run", "--allow-mixed-settings")
    assert (status, "pooled although their settings differ: fit.fibres" in printed) == (0, True)


def test_different_models_and_a_failed_rerun_are_pointed_out(folders, cli):
    assert "warning" not in cli(*folders, "group", "--dry-run")[1]
    alter_second_record(folders[1], lambda record: record["Fit"].update(Settings={"fibres": 2}))
    Ledger(folders[1]).record_failure(Failure("sub-01", "fit", "The disk is full."))
    printed = cli(*folders, "group", "--dry-run")[1]
    assert "come from different models of diffusion" in printed
    assert "The latest run of sub-01 failed" in printed
