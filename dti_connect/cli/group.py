"""``dti-connect BIDS_DIR OUT_DIR group``"""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from ..anatomy.zones import load_scheme
from ..dataset.derivatives import check_output_folder
from ..dataset.discovery import choose_labels
from ..dataset.ledger import Ledger
from ..dataset.naming import entities_of
from ..dataset.people import read_exclusions, read_people, split_by, without
from ..dataset.provenance import checksums
from ..dataset.results import Result, find_results, pool_results, unmet_request
from ..errors import DataWarning, InputError, warn
from ..io.config import load_settings
from ..io.files import require_file
from ..io.tables import read_table
from ..settings import Settings
from .flags import overrides
from .running import Run, restore_choices
from .terminal import print_table, say

if TYPE_CHECKING:
    from ..workflows.group import Pool


def _selected(arguments: Namespace, settings: Settings, out_dir: Path) -> list[Result]:
    results, zones = find_results(out_dir), overrides(arguments).get("masking.zones")
    if zones or settings.masking.zones != Settings().masking.zones:
        names = {result.record["Scheme"]["name"] for result in results}
        wanted = {zones if zones in names else load_scheme(settings.masking.zones).name}
        wanted |= {settings.clusters.scheme} if settings.clusters.enabled else set()
        results = [result for result in results if result.record["Scheme"]["name"] in wanted]
    for key, asked in (("sub", arguments.participant_label), ("ses", arguments.session_label)):
        if asked and results:
            labels = [entities_of(result.sidecar).get(key, "") for result in results]
            chosen = choose_labels(asked, set(labels) - {""}, f"{key}-", out_dir)
            results = [
                result for result, label in zip(results, labels, strict=True) if label in chosen
            ]
    return results


def _print_overlap(table: Path) -> None:
    rows = read_table(table, ["design"])
    if len(rows) <= 24:
        overlaps = ("tao_unweighted", "tao_inverse_volume")
        cells = [
            [
                row["design"],
                row["scan"].replace("n/a", row["participant_id"]),
                row["hemisphere"],
                row["n_results"],
                *(row[c] if row[c] == "n/a" else f"{float(row[c]):.3f}" for c in overlaps),
            ]
            for row in rows
        ]
        print_table(["design", "of", "side", "results", "TAO", "by 1/volume"], cells)


def _pools(arguments: Namespace, settings: Settings, ledger: Ledger) -> list["Pool"]:
    table = arguments.bids_dir / "participants.tsv"
    found = {"participants": table, "participants_json": table.with_suffix(".json")}
    files = {
        key: str(require_file(path).absolute()) for key, path in found.items() if path.exists()
    }
    people, exclusions = read_people(files.get("participants")), read_exclusions(arguments.exclude)
    expected = sorted(
        {*people, *(path.name for path in arguments.bids_dir.glob("sub-*") if path.is_dir())}
    )
    results = without(_selected(arguments, settings, ledger.out_dir), exclusions, expected)
    if not results:
        raise InputError(
            f"{arguments.out_dir} holds no participant result to pool. Run the participant level "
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
    by_scheme = pool_results(results, allow_mixed=arguments.allow_mixed_settings)

    from ..workflows.group import Pool

    pools = []
    for pool in by_scheme:
        for path in (image for result in pool for image in result.images()):
            require_file(path)
        included = sorted({result.participant for result in pool})
        missing = (
            [] if arguments.participant_label else sorted({*expected} - {*included, *exclusions})
        )
        if missing:
            warn(
                f"{len(missing)} of the people have no {pool[0].scheme.name} result, such as "
                f"{missing[0]}."
            )
        if unlisted := [person for person in included if people and person not in people]:
            warn(f"{table} does not list {len(unlisted)} of the people, such as {unlisted[0]}.")
        groups = split_by(arguments.group_by, people, included, table) if arguments.group_by else {}
        provenance = {
            "Scans": [result.name for result in pool],
            "Excluded": exclusions,
            "MixedSettingsAllowed": arguments.allow_mixed_settings,
        }
        pools.append(Pool(pool, groups, {**files, "missing": missing}, provenance))
    return pools


def run(arguments: Namespace) -> int:
    restore_choices(arguments)
    settings = load_settings(arguments.config, overrides(arguments))
    this = Run(arguments, settings)
    out_dir = this.ledger.out_dir
    for folder in (out_dir, this.work_dir):
        check_output_folder(folder, [arguments.bids_dir])
    with warnings.catch_warnings(record=True) as caught:
        pools = _pools(arguments, settings, this.ledger)
    messages = [str(warning.message) for warning in caught if warning.category is DataWarning]
    for message in messages:
        warn(message)
    for pool in pools:
        pool.provenance["Warnings"] = messages

    from ..engines.plan import Plan
    from ..workflows.group import init_group_wf
    from .dry_run import Preview

    workflow = init_group_wf(
        pools=pools, out_dir=out_dir, threshold=settings.group.threshold, n_threads=this.n_procs
    )
    plan = Plan.of(workflow, this.work_dir)
    if arguments.dry_run:
        print_table(["scan", "zones"], [[r.name, r.scheme.name] for p in pools for r in p.results])
        preview = Preview()
        preview.add_steps(plan)
        preview.show(this.n_procs)
        return 0
    inputs = [
        path
        for pool in pools
        for result in pool.results
        for path in (result.sidecar, result.stats_file)
    ]
    this.record.add_inputs(
        checksums(inputs, out_dir)
        | checksums(arguments.bids_dir.glob("participants.*"), arguments.bids_dir)
    )
    this.say_what_differs()
    with this.holding(["group"]), this.engine() as (engine, observer):
        this.ledger.report_of("group").unlink(missing_ok=True)
        plan.take_over()
        observer.follow(plan)
        engine.run([plan])
        engine.wait()
    if observer.failures:
        return 1
    for pool in pools:
        scheme, n_people = pool.results[0].scheme.name, len({r.participant for r in pool.results})
        say(f"Pooled {len(pool.results)} {scheme} result(s) of {n_people} participant(s).")
        _print_overlap(out_dir / f"group/seg-{scheme}_overlap.tsv")
    say(f"Look at {arguments.out_dir / 'group.html'}.")
    return 0
