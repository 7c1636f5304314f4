"""``dti-connect BIDS_DIR OUT_DIR participant``"""

import time
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence

from ..dataset.derivatives import check_output_folder, describe_dataset
from ..dataset.discovery import Selection, find_participants
from ..dataset.inputs import Participant
from ..dataset.preflight import check_participants, check_study
from ..errors import DataWarning
from ..io.config import load_settings
from ..kernels.dispatch import simd_level
from ..parallel import available_cpus
from ..settings import Settings
from .flags import overrides
from .observer import TerminalObserver
from .running import run_graphs, work_dir_of
from .terminal import say


def _compute(
    participants: Sequence[Participant], settings: Settings, arguments: Namespace
) -> list[tuple[str, str]]:
    """Run the graph, and return each scan that did not finish, with the reason."""
    from ..workflows.participant import init_participant_wf

    n_procs = arguments.nprocs or available_cpus()
    n_scans = sum(len(participant.scans) for participant in participants)
    say(f"Segmenting {n_scans} scan(s) of {len(participants)} participant(s) on {n_procs} CPU(s).")
    graphs = [
        init_participant_wf(
            participant=participant,
            out_dir=arguments.out_dir,
            settings=settings,
            threads_per_scan=max(1, n_procs // n_scans),
        )
        for participant in participants
    ]
    describe_dataset(arguments.out_dir)
    observer = run_graphs("participants", graphs, arguments)

    return [failure for person in participants for failure in _unfinished(person, observer)]


def _unfinished(participant: Participant, observer: TerminalObserver) -> Iterator[tuple[str, str]]:
    from ..workflows.participant import node_name

    person = f"sub-{participant.label}"
    graph = f"participants.{node_name(person)}"
    reasons = {owner: why for owner, why in observer.failures if owner.split("_")[0] == person}
    for scan in participant.scans:
        if (
            not {f"{graph}.{node_name(scan.name)}_parcels_write", f"{graph}.write_anatomy"}
            <= observer.done
        ):
            fallback = reasons.get(person) or next(iter(reasons.values()), "see the errors above")
            yield scan.name, reasons.get(scan.name, fallback)


def run(arguments: Namespace) -> int:
    started = time.monotonic()
    settings = load_settings(arguments.config, overrides(arguments))
    simd_level()
    for folder in (arguments.out_dir, work_dir_of(arguments)):
        check_output_folder(folder, [arguments.bids_dir, *arguments.derivatives])
    check_study(settings)
    selection = Selection(
        arguments.participant_label,
        arguments.session_label,
        arguments.bids_filter_file,
        arguments.derivatives,
    )
    found = find_participants(arguments.bids_dir, selection, settings)
    for participant in found:
        if not participant.scans:
            say(f"warning: sub-{participant.label} has no diffusion scan that matches.")
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the steps give them
        participants, failures = check_participants(found, settings)
    for message in dict.fromkeys(message for _, message in failures):
        say(f"error: {message}")
    if not participants:
        return 2

    failures += _compute(participants, settings, arguments)
    n_scans = sum(len(participant.scans) for participant in found)
    minutes = (time.monotonic() - started) / 60
    say(
        f"{n_scans - len(failures)} of {n_scans} scan(s) finished in {minutes:.1f} min: "
        f"{arguments.out_dir}"
    )
    for name, message in failures:
        say(f"  failed: {name}: {message}")
    return 1 if failures else 0
