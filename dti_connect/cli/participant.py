"""``dti-connect BIDS_DIR OUT_DIR participant``"""

import time
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from ..anatomy.zones import load_scheme
from ..dataset.derivatives import check_output_folder, describe_dataset
from ..dataset.discovery import Selection, find_participants
from ..dataset.inputs import Participant
from ..dataset.ledger import Failure, Ledger
from ..dataset.preflight import check_participants, check_study
from ..dataset.provenance import Expected, checksums, expected_results, schemes_of
from ..engines.jobs import OVERTAKEN
from ..errors import DataWarning, warn
from ..io.config import load_settings
from ..parallel import map_chunks, slices
from ..settings import Settings
from .flags import overrides
from .observer import TerminalObserver, describe
from .running import Run, restore_choices
from .terminal import say

if TYPE_CHECKING:
    from ..engines.plan import Plan

_AT_A_TIME = 64
"""Participants in one graph: Nipype's scheduler slows with the square of a graph's size."""


class _Cohort:
    """Takes checked participants to their results."""

    def __init__(
        self, people: Sequence[Participant], settings: Settings, run: Run, arguments: Namespace
    ) -> None:
        self.people, self.settings, self.run, self.ledger = people, settings, run, run.ledger
        self.root, self.filter_file = arguments.bids_dir.resolve(), arguments.bids_filter_file
        self.names = {zones: load_scheme(zones).name for zones in schemes_of(settings)}
        self.n_scans = sum(len(person.scans) for person in people)
        self.threads = max(1, run.n_procs // self.n_scans) if run.options.is_local else run.n_procs

    def plan(self, person: Participant, expected: Expected) -> "Plan":
        from ..engines.plan import Plan
        from ..workflows.participant import build_participant_wf

        workflow = build_participant_wf(
            participant=person,
            out_dir=self.ledger.out_dir,
            settings=self.settings,
            provenance=expected,
            threads_per_scan=self.threads,
        )
        return Plan.of(workflow, self.run.work_dir / "participants")

    def preview(self) -> None:
        from .dry_run import Preview

        preview = Preview()
        for person in self.people:
            preview.add_scans(person, self.settings.fit)
            preview.add_steps(self.plan(person, {}))
        preview.show(self.run.n_procs)

    def _expected(self, person: Participant) -> Expected:
        return expected_results(person, self.settings, self.root)

    def _stale(self, expected: Expected) -> list[tuple[str, str]]:
        return [
            (scan, self.names[zones])
            for (scan, zones), content in expected.items()
            if not self.ledger.is_current(
                scan, self.names[zones], self.settings.anatomy.space, content
            )
        ]

    def _prepare(self, person: Participant, expected: Expected) -> "Plan | None":
        """Clear the way for whatever is not up to date."""
        stale, report = self._stale(expected), self.ledger.report_of(person.name)
        for (name, _), content in expected.items():
            for scheme in self.ledger.made_from_other_inputs(name, content["Checksums"]) - {
                *self.names.values()
            }:
                warn(
                    f"The inputs of {name} have changed, so its {scheme} result is withdrawn. Run "
                    "that again too."
                )
                stale.append((name, scheme))
        if sum(self.ledger.forget_failure(scan.name) for scan in person.scans) or stale:
            report.unlink(missing_ok=True)
        for scan, scheme in stale:
            self.ledger.withdraw(scan, scheme)
        self.ledger.sweep(person.name)
        if report.exists():
            return None
        plan = self.plan(person if stale else replace(person, scans=()), expected)
        plan.take_over()
        return plan

    def _failures(
        self, person: Participant, expected: Expected, observer: TerminalObserver
    ) -> Iterator[Failure]:
        from ..workflows.participant import node_name

        stale = self._stale(expected)
        for scan, scheme in {(scan, self.names[zones]) for scan, zones in expected} - {*stale}:
            self.ledger.drop_withdrawn(scan, scheme)
        steps = [
            step for step in observer.failures if step.startswith(f"{node_name(person.name)}.")
        ]
        for scan in dict.fromkeys(scan for scan, _ in stale):
            # The cause is a step of the scan's own, or one that all the person's scans need.
            own = [step for step in steps if describe(step)[0] == node_name(scan)]
            shared = [step for step in steps if describe(step)[0] == node_name(person.name)]
            if step := next(iter([*own, *shared, *steps]), None):
                yield Failure(scan, describe(step)[1], observer.failures[step])
            else:
                yield Failure(scan, "write", OVERTAKEN)

    def compute(self) -> tuple[list[Failure], bool]:
        """Return the scans that did not finish, and whether every step did."""
        expected = dict(
            zip(self.people, map_chunks(self._expected, self.people, self.run.n_procs), strict=True)
        )
        inputs = checksums([self.filter_file.absolute()] if self.filter_file else [], self.root)
        for content in (content for each in expected.values() for content in each.values()):
            inputs |= content["Checksums"]
        self.run.record.add_inputs(inputs)
        self.run.say_what_differs()
        self.ledger.sweep()
        with self.run.engine() as (engine, observer):
            for people in (self.people[some] for some in slices(len(self.people), _AT_A_TIME)):
                with self.run.holding([person.name for person in people]):
                    plans = [plan for p in people if (plan := self._prepare(p, expected[p]))]
                    if len(plans) < len(people):
                        say(f"{len(people) - len(plans)} participant(s) are up to date already.")
                    for plan in plans:
                        observer.follow(plan)
                    if plans:
                        engine.run(plans)
            engine.wait()
        failures: list[Failure] = []
        for person in self.people:
            with self.run.holding([person.name]):
                found = list(self._failures(person, expected[person], observer))
                # What another run has made of the scan since is no failure.
                _record([failure for failure in found if failure.reason != OVERTAKEN], self.ledger)
            failures += found
        return failures, not observer.failures


def _record(failures: Sequence[Failure], ledger: Ledger) -> None:
    """Keep one participant's failures, and write the report that no graph will."""
    if failures:
        from ..report.participant import write_participant_report

        for failure in failures:
            ledger.record_failure(failure)
        write_participant_report(ledger.out_dir, failures[0].participant)


def _note_refusals(
    refused: Sequence[Failure], found: Sequence[Participant], run: Run, *, whole: bool
) -> None:
    """`whole` says that `found` has all of those people's scans, so that any other is gone."""
    people, scans = {p.name for p in found}, {scan.name for p in found for scan in p.scans}
    for old in run.ledger.failures() if whole else []:
        if old.participant in people and old.scan not in scans:
            with run.holding([old.participant]):
                run.ledger.forget_failure(old.scan)
                run.ledger.report_of(old.participant).unlink(missing_ok=True)
    for name in dict.fromkeys(failure.participant for failure in refused):
        with run.holding([name]):
            _record([failure for failure in refused if failure.participant == name], run.ledger)


def _find(arguments: Namespace, settings: Settings) -> list[Participant]:
    selection = Selection(
        arguments.participant_label,
        arguments.session_label,
        arguments.bids_filter_file,
        arguments.derivatives,
    )
    found = find_participants(arguments.bids_dir, selection, settings)
    for participant in found:
        if not participant.scans:
            say(f"warning: {participant.name} has no diffusion scan that matches.")
    return found


def _check(
    found: Sequence[Participant], settings: Settings
) -> tuple[list[Participant], list[Failure]]:
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the steps give them
        participants, refused = check_participants(found, settings)
    for message in dict.fromkeys(message for _, message in refused):
        say(f"error: {message}")
    return participants, [Failure(scan, "check inputs", message) for scan, message in refused]


def run(arguments: Namespace) -> int:
    started = time.monotonic()
    restore_choices(arguments)
    settings = load_settings(arguments.config, overrides(arguments))
    this = Run(arguments, settings)
    for folder in (arguments.out_dir, this.work_dir):
        check_output_folder(folder, [arguments.bids_dir, *arguments.derivatives])
    check_study(settings)
    found = _find(arguments, settings)
    participants, refused = _check(found, settings)
    if not arguments.dry_run:
        describe_dataset(arguments.out_dir)
        _note_refusals(
            refused, found, this, whole=not (arguments.session_label or arguments.bids_filter_file)
        )
    if not participants:
        return 2
    cohort = _Cohort(participants, settings, this, arguments)
    if arguments.dry_run:
        cohort.preview()
        return 1 if refused else 0

    where = (
        f"on {this.n_procs} CPU(s)" if this.options.is_local else f"through {this.options.plugin}"
    )
    say(f"Segmenting {cohort.n_scans} scan(s) of {len(participants)} participant(s) {where}.")
    failures, all_went_well = cohort.compute()
    first = arguments.out_dir / f"{participants[0].name}.html"
    say(
        f"{cohort.n_scans - len(failures)} of {cohort.n_scans + len(refused)} scan(s) finished in "
        f"{(time.monotonic() - started) / 60:.1f} min. Look at "
        f"{first}{' and the others' * (len(participants) > 1)}."
    )
    for failure in (*refused, *failures):
        say(f"  failed: {failure.scan}: {failure.reason}")
    return 0 if all_went_well and not refused and not failures else 1
