"""What a release offered and stored keeps working. `stored` and `surface.txt` only ever grow."""

import shutil
from pathlib import Path

import numpy as np

from dti_connect import load_field, load_settings
from dti_connect.derivatives.ledger import Ledger
from dti_connect.io.tables import read_table
from dti_connect.report.participant import write_participant_report
from tests.cohorts import write_result
from tests.promises.surface import surface

HERE = Path(__file__).parent
STORED = HERE / "stored/1"


def test_the_public_surface_only_grows():
    assert not set((HERE / "surface.txt").read_text().splitlines()) - set(surface())


def test_a_fit_of_version_1_opens():
    field = load_field(STORED / "fit")
    assert field.directions.shape == (2, 5, 1)
    np.testing.assert_allclose(
        np.abs(field.map("direction1").data[:, 0, 0]), np.eye(3)[:2], atol=0.1
    )


def test_a_record_of_version_1_gives_its_settings():
    assert load_settings(STORED / "run.json").tracking.streamlines == 123


def test_results_of_version_1_open_and_pool_with_new_ones(cli, tmp_path):
    shutil.copytree(STORED / "derivatives", tmp_path, dirs_exist_ok=True)
    assert "L_prefrontal" in cli("lookup", tmp_path, "--mm", -4.5, 15, 0)[1]
    assert Ledger(tmp_path).failures()[0].step == "check inputs"
    assert "Each zone" in write_participant_report(tmp_path, "sub-1").read_text()
    write_result(tmp_path, "sub-2", np.random.default_rng(1))
    assert cli(tmp_path / "bids", tmp_path, "group")[0] == 0
    assert len(read_table(tmp_path / "group/seg-behrens7_measures.tsv", ["scan"])) == 28
