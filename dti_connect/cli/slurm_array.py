"""``dti-connect slurm-array``: submit a Slurm job for each participant, and one for the group."""

import shlex
import sys
from argparse import Namespace

from ..derivatives.folder import check_output_folder
from ..engines.schedulers.plugin_files import PluginFile, require_command
from ..errors import InputError
from ..inputs.discovery import choose_labels, participants_in
from ..io.documents import validate
from ..runs.job_array import JobArray
from ..wording import counted
from .flags import read_settings
from .parser import parse


def _job_command(text: str | None) -> list[str]:
    """Return the words of ``--command``, or by default those that start this installation."""
    try:
        return shlex.split(text or "") or [sys.executable, "-m", "dti_connect"]
    except ValueError:
        raise InputError(f"--command {text!r} leaves a quote open. Close it.") from None


def _sbatch_resources(arguments: Namespace) -> list[str]:
    return [
        "--nodes=1",
        "--ntasks=1",
        f"--cpus-per-task={arguments.cpus}",
        f"--mem={arguments.memory}",
        f"--time={arguments.time}",
    ]


def run(arguments: Namespace) -> int:
    """Check the options, and submit the job array and the group job that follows it."""
    bids_dir = arguments.bids_dir
    out_dir = arguments.out_dir
    # Parse the jobs' options now, so that a mistake shows here and not in a thousand jobs.
    app_arguments = parse(
        [str(bids_dir.absolute()), str(out_dir.absolute()), "participant", *arguments.passed_on]
    )
    if not arguments.job_command:
        read_settings(app_arguments)
    check_output_folder(out_dir, [bids_dir])
    labels = choose_labels(arguments.participant_label, participants_in(bids_dir), "sub-", bids_dir)
    participants = counted(len(labels), "participant")
    plugin_content = {"plugin": "SLURM", "plugin_args": {"sbatch_args": arguments.sbatch_args}}
    plugin = validate(PluginFile, plugin_content, "--sbatch-args")
    resources = _sbatch_resources(arguments)
    if app_arguments.dry_run:
        print(f"{participants} would be submitted, each with {' '.join(resources)}.")
        return 0

    require_command("sbatch", "A job array needs Slurm")
    command = [*_job_command(arguments.job_command), str(bids_dir), str(out_dir)]
    array = JobArray(command, resources, out_dir / "logs", plugin)
    cpu_options = [] if app_arguments.nprocs else ["--nprocs", str(arguments.cpus)]
    group_options = ["--participant-label", *labels] if arguments.participant_label else []
    array.submit(labels, [*cpu_options, *arguments.passed_on], group_options)
    *array_ids, group_id = array.jobs
    print(f"Submitted array {', '.join(array_ids)} of {participants}, and group job {group_id}.")
    return 0
