"""Run a cohort on a real Slurm that is made to misbehave. The tests start their own Slurm.

DTI_CONNECT_TEST_TROUBLES lists the routes to try, or is ``all``. Each takes about six minutes.
"""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.engines.test_slurm import ROOT, ROUTES, slurm
from tests.small_study import differing, start, wait_for

pytestmark = pytest.mark.slow
OUTAGE_SECONDS = 150


@pytest.fixture
def own_slurm(route, tmp_path_factory, monkeypatch):
    """Start a private Slurm that accepts three jobs at a time, and yield its folder."""
    if not {route, "all"} & set(os.environ.get("DTI_CONNECT_TEST_TROUBLES", "").split()):
        pytest.skip(f"DTI_CONNECT_TEST_TROUBLES does not name {route}")
    folder = tmp_path_factory.mktemp("slurm")
    script = ROOT / "scripts/local-slurm"
    monkeypatch.setenv("ACCOUNTS", "yes")
    monkeypatch.setenv("PORT", os.environ.get("PORT", "16917"))
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    try:
        slurm(script, "start", folder)
        slurm("sacctmgr", "--immediate", "modify", "qos", "normal", "set", "MaxSubmitJobsPU=3")
        yield folder
    finally:
        slurm(script, "stop", folder)


def start_on(route, study, out, *sbatch_args):
    """Start the participant level on one route, with extra arguments for sbatch."""
    engine, file = ROUTES[route]
    plugin = out.with_name("plugin.yml")
    plugin.write_text(
        (ROOT / "configs" / file).read_text().replace('""', repr(" ".join(sbatch_args)))
    )
    flags = "--engine", engine, "--use-plugin", plugin, "--nprocs", 1
    return start(study, out, "participant", *flags)


def jobs(states):
    """Return the name of each job that is in one of these states, by its job ID."""
    rows = slurm("squeue", "--noheader", f"--states={states}", "--format=%i %j").splitlines()
    return dict(map(str.split, rows))


def freeze_a_job(*job_ids_to_skip):
    """Stop a running job with SIGSTOP before it has a result, and return its ID and name."""
    skipped = set(job_ids_to_skip)
    while True:
        job, name = wait_for(lambda: [j for j in jobs("RUNNING").items() if j[0] not in skipped])[0]
        time.sleep(1)
        subprocess.run(["scancel", "--batch", "--signal=STOP", job], check=False)
        time.sleep(2)
        script = slurm("squeue", "--noheader", "--states=all", f"--jobs={job}", "--format=%o")
        if Path(script.strip()).with_suffix(".json").exists():
            subprocess.run(["scancel", "--batch", "--signal=CONT", job], check=False)
            skipped.add(job)
        else:
            return job, name


@pytest.mark.parametrize("route", ROUTES)
def test_a_cohort_survives_a_requeue_a_timeout_and_an_outage(route, own_slurm, study, tmp_path):
    out = tmp_path / "out"
    with start_on(route, study, out) as running:
        requeued, _ = freeze_a_job()
        slurm("scontrol", "requeue", requeued)
        overdue, name = freeze_a_job(requeued)
        slurm("scontrol", "update", f"JobId={overdue}", "TimeLimit=1")
        wait_for(lambda: overdue in jobs("TIMEOUT") and jobs("RUNNING"))

        controller = int((own_slurm / "slurmctld.pid").read_text())
        os.kill(controller, signal.SIGTERM)
        time.sleep(OUTAGE_SECONDS)
        slurm("slurmctld")
        printed = running.communicate(timeout=1200)[1]
    assert running.returncode == 0, printed
    assert not differing(out, study / "out", "sub-*")
    for words in ("QOSMaxSubmitJobPerUserLimit", "Unable to contact", "ran out of time"):
        assert words in " ".join(printed.split())
    rows = slurm("sacct", "-XDnP", "--format=JobID,State,Timelimit,JobName%200").splitlines()
    assert any(row.startswith(f"{requeued}|REQUEUED|") for row in rows)
    step = name.rpartition(".")[0]
    assert any("|00:16:00|" in row or "|00:18:00|" in row for row in rows if step in row)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.usefixtures("own_slurm")
def test_ctrl_c_leaves_no_job(route, study, tmp_path):
    with start_on(route, study, tmp_path / "out", "--begin=now+5") as running:
        wait_for(lambda: jobs("RUNNING"))
        running.send_signal(signal.SIGINT)
        running.communicate()
    assert running.returncode == 130
    assert not jobs("PENDING,RUNNING")
    assert jobs("CANCELLED,COMPLETING")


@pytest.mark.parametrize("route", ["array"])
def test_an_array_waits_at_the_limit_and_for_the_controller(own_slurm, study, tmp_path):
    for _ in range(2):
        slurm("sbatch", "--mem=10M", "--output=/dev/null", "--wrap=sleep 60")
    os.kill(int((own_slurm / "slurmctld.pid").read_text()), signal.SIGTERM)
    flags = "--cpus", "1", "--config", study / "small.toml"
    array = [sys.executable, "-m", "dti_connect", "slurm-array", study / "bids", tmp_path, *flags]
    with subprocess.Popen(array) as submitting:
        time.sleep(OUTAGE_SECONDS)
        slurm("slurmctld")
    assert submitting.returncode == 0
    wait_for(lambda: not jobs("PENDING,RUNNING"), 600)
    for pattern in ("sub-*", "group"):
        assert not differing(tmp_path, study / "out", pattern)
