"""The group level: choose the results to pool, and run their graph."""

import warnings
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..anatomy.zones import load_scheme
from ..cohort.measures import choose_measures
from ..derivatives.designs import Analyses, Designs, read_designs
from ..derivatives.ledger import Failure, Ledger
from ..derivatives.pooling import pool_results, unmet_request, without
from ..derivatives.provenance import checksums
from ..derivatives.results import Result, find_results
from ..derivatives.scan_table import tabulate_scans
from ..errors import DataWarning, InputError, warn
from ..inputs.discovery import choose_labels
from ..inputs.people import (
    read_dictionaries,
    read_exclusions,
    read_people,
    read_sessions,
    session_tables,
    split_by,
)
from ..io.files import is_there, require_file
from ..io.naming import entities_of
from ..settings import Settings
from .run import Outcome, Request, Run, Show, logger

if TYPE_CHECKING:  # Nipype is imported once the results have passed their checks
    from ..engines.plan import Plan
    from ..workflows.group import Pool
    from .preview import Preview

_ANALYSIS_FLAGS = tuple(field.name for field in fields(Analyses))


def _selected(request: Request, settings: Settings, out_dir: Path) -> list[Result]:
    results, zones = find_results(out_dir), request.zones
    if zones or settings.masking.zones != Settings().masking.zones:
        names = {result.record["Scheme"]["name"] for result in results}
        wanted = {zones if zones in names else load_scheme(settings.masking.zones).name}
        wanted |= {settings.clusters.scheme} if settings.clusters.enabled else set()
        results = [result for result in results if result.record["Scheme"]["name"] in wanted]
    for key, asked in (("sub", request.participant_label), ("ses", request.session_label)):
        if asked and results:
            labels = [entities_of(result.sidecar).get(key, "") for result in results]
            chosen = choose_labels(asked, set(labels) - {""}, f"{key}-", out_dir)
            results = [
                result for result, label in zip(results, labels, strict=True) if label in chosen
            ]
    return results


def _pools(request: Request, settings: Settings, ledger: Ledger) -> list["Pool"]:
    table = request.bids_dir / "participants.tsv"
    found = {"participants": table, "participants_json": table.with_suffix(".json")}
    found["sessions_json"] = request.bids_dir / "sessions.json"
    analyses = Analyses(**{name: getattr(request, name) for name in _ANALYSIS_FLAGS})
    measures = choose_measures(request.measures)
    files = {
        key: str(require_file(path).absolute()) for key, path in found.items() if is_there(path)
    }
    people, exclusions = read_people(files.get("participants")), read_exclusions(request.exclude)
    expected = sorted(
        {*people, *(path.name for path in request.bids_dir.glob("sub-*") if path.is_dir())}
    )
    results = without(_selected(request, settings, ledger.out_dir), exclusions, expected)
    if not results:
        raise InputError(
            f"{request.out_dir} holds no participant result to pool. Run the participant level "
            "first."
        )
    names = {result.name for result in results}
    for failure in (failure for failure in ledger.failures() if failure.scan in names):
        warn(f"The last run of {failure.scan} failed, so its result is from an earlier one.")
    if unmet := unmet_request(results, settings):
        warn(
            f"The results were not made with the settings given here: {unmet}. Run the "
            "participant level with them first."
        )
    by_scheme = pool_results(results, allow_mixed=request.allow_mixed_settings)

    from ..workflows.group import Pool

    pools = []
    for pool in by_scheme:
        for path in (image for r in pool for image in (*r.images(), r.raw_proportions()) if image):
            require_file(path)
        included = sorted({result.participant for result in pool})
        missing = sorted({*expected} - {*included, *exclusions})
        if request.participant_label:
            missing = []
        if missing:
            warn(
                f"{len(missing)} of the people have no {pool[0].scheme.name} result, such as "
                f"{missing[0]}."
            )
        if unlisted := [person for person in included if people and person not in people]:
            warn(f"{table} does not list {len(unlisted)} of the people, such as {unlisted[0]}.")
        groups = split_by(request.group_by, people, included, table) if request.group_by else {}
        provenance: dict[str, Any] = {
            "Scans": [result.name for result in pool],
            "Excluded": exclusions,
            "MixedSettingsAllowed": request.allow_mixed_settings,
        }
        tables = session_tables(request.bids_dir, included)
        sessions = read_sessions(tables)
        designs = Designs()
        if analyses.compare or analyses.deviations:
            dictionary = read_dictionaries(map(files.get, ("sessions_json", "participants_json")))
            designs = read_designs(tabulate_scans(pool, people, sessions), analyses, dictionary)
        provenance |= designs.record(settings.group.permutations)
        of_people = {**files, "sessions": list(map(str, tables)), "missing": missing}
        pools.append(Pool(pool, groups, of_people, provenance, designs, measures))
    return pools


class GroupRun(Run):
    """Making one finds and checks the results, and writes nothing."""

    level = "group"
    choices: tuple[str, ...] = (
        "participant_label",
        "session_label",
        "zones",
        "group_by",
        "exclude",
        "allow_mixed_settings",
        *_ANALYSIS_FLAGS,
    )

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        with warnings.catch_warnings(record=True, action="always") as caught:
            self.pools = _pools(self.request, self.settings, self.ledger)
        messages = list(dict.fromkeys(str(w.message) for w in caught if w.category is DataWarning))
        descriptions = (text for pool in self.pools for text in pool.designs.descriptions())
        for description in dict.fromkeys(descriptions):
            logger.info(description)
        for message in messages:
            warn(message)
        for pool in self.pools:
            pool.provenance["Warnings"] = messages
        self._results = [result for pool in self.pools for result in pool.results]

    def _plan(self) -> "Plan":
        from ..engines.plan import Plan
        from ..workflows.group import init_group_wf

        workflow = init_group_wf(self.pools, self.ledger.out_dir, self.settings, self.n_procs)
        return Plan.of(workflow, self.work_dir)

    def preview(self) -> "Preview":
        from .preview import Preview

        preview = Preview()
        preview.scans = [{"scan": r.name, "zones": r.scheme.name} for r in self._results]
        preview.add(self._plan())
        return preview

    def compute(self, show: Show | None = None) -> Outcome:
        plan, bids_dir, report = self._plan(), self.request.bids_dir, self.ledger.report_of("group")
        inputs = [path for r in self._results for path in (r.sidecar, r.file("stats"))]
        patterns = ("participants.*", "sessions.*", "sub-*/sub-*_sessions.tsv")
        of_people = checksums((p for pattern in patterns for p in bids_dir.glob(pattern)), bids_dir)
        self.write_record(checksums(inputs, self.ledger.out_dir) | of_people)
        with self.holding(["group"]), self.engine(show) as (engine, monitor):
            report.unlink(missing_ok=True)
            plan.take_over()
            monitor.follow(plan)
            engine.run([plan])
            engine.wait()
        if monitor.failures:
            return Outcome([], [Failure("group", *item) for item in monitor.failures.items()], [])
        return Outcome(sorted({result.name for result in self._results}), [], [report])
