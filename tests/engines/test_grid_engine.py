"""Tests against a real Grid Engine, such as the one that scripts/local-grid-engine starts.

The jobs are real, so nothing runs unless DTI_CONNECT_TEST_GRID_ENGINE is set.
"""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from dti_connect import InputError
from dti_connect.engines.schedulers import PluginFile
from tests.engines.toys import misbehaving, run_toys
from tests.small_study import differing, run, start, wait_for

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not os.environ.get("DTI_CONNECT_TEST_GRID_ENGINE"),
        reason="DTI_CONNECT_TEST_GRID_ENGINE is not set",
    ),
]
ROOT = Path(__file__).parents[2]
FLAGS = "--use-plugin", ROOT / "configs/sge.yml", "--nprocs", 2


def queued():
    """Return the output of qstat, which is empty if there are no jobs."""
    return subprocess.check_output(["qstat"], text=True)


def test_a_cohort_equals_the_local_run(study, tmp_path):
    out = tmp_path / "the folder's name"
    for level, pattern in (("participant", "sub-*"), ("group", "tpl-*")):
        run(study, out, level, *FLAGS)
        assert not differing(out, study / "out", pattern)


@pytest.mark.parametrize("engine", ["nipype", "pydra"])
def test_a_lost_job_is_reported_and_the_rest_go_on(engine, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    plugin_file = PluginFile(plugin="SGE", plugin_args={"job_finished_timeout": 3})
    monitor = run_toys(misbehaving(), tmp_path, engine, plugin_file)
    assert monitor.failures["all.sub-1_refuse"] == "x.nii is wrong. Fix it."
    assert "ended without a result" in monitor.failures["all.sub-2_die"]
    assert monitor.done == {"all.sub-3_work", "all.sub-3_work_next"}


def test_a_refusal_is_quoted(tmp_path):
    plugin_file = PluginFile(plugin="SGE", plugin_args={"qsub_args": "-q nowhere"})
    with pytest.raises(InputError, match='unknown queue "nowhere"'):
        run_toys(misbehaving(), tmp_path, "nipype", plugin_file)


def test_ctrl_c_leaves_no_job(study, tmp_path):
    wait_for(lambda: not queued())
    with start(study, tmp_path, "participant", *FLAGS) as running:
        wait_for(queued)
        running.send_signal(signal.SIGINT)
        running.communicate()
    assert running.returncode == 130
    wait_for(lambda: not queued(), 20)
