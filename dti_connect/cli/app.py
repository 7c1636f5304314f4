"""``dti-connect BIDS_DIR OUT_DIR participant|group``"""

import time
from argparse import Namespace
from dataclasses import fields
from typing import Any

from ..runs.group import GroupRun
from ..runs.participants import ParticipantRun
from ..runs.run import Request
from .flags import overrides, settings_of
from .group_summary import print_summary
from .terminal import print_rows, progress_bar, say


def _preview(level: ParticipantRun | GroupRun) -> None:
    preview = level.preview()
    print_rows(preview.scans)
    print(*preview.notes, "", sep="\n")
    print_rows(preview.steps())
    minutes = preview.cpu_minutes
    print(
        f"About {minutes:,.0f} CPU-minutes in all, or {minutes / level.n_procs:,.0f} minutes on "
        f"{level.n_procs} CPU(s), less any steps that are finished. Nothing was run or written."
    )


def _participants(request: Request) -> int:
    started, level = time.monotonic(), ParticipantRun(request)
    if request.dry_run and level.people:
        _preview(level)
        return 1 if level.refused else 0
    n_scans = level.n_scans + len(level.refused)
    with progress_bar("Running") as show:
        outcome = level.compute(show)
    if not level.people:
        return 2
    first = request.out_dir / f"{level.people[0].name}.html"
    others = " and the others" if len(level.people) > 1 else ""
    say(
        f"{len(outcome.finished)} of {n_scans} scan(s) finished in "
        f"{(time.monotonic() - started) / 60:.1f} min. Look at {first}{others}."
    )
    for failure in outcome.failures:
        say(f"  failed: {failure.scan}: {failure.reason}")
    return 1 if outcome.failures else 0


def _group(request: Request) -> int:
    level = GroupRun(request)
    if request.dry_run:
        _preview(level)
        return 0
    with progress_bar("Running") as show:
        if level.compute(show).failures:
            return 1
    for pool in level.pools:
        scheme, n_people = pool.results[0].scheme.name, len({r.participant for r in pool.results})
        say(f"Pooled {len(pool.results)} {scheme} result(s) of {n_people} participant(s).")
        print_summary(request.out_dir, scheme, pool.designs, level.settings.group.permutations)
    say(f"Look at {request.out_dir / 'group.html'}.")
    return 0


def run(arguments: Namespace) -> int:
    given: dict[str, Any] = vars(arguments) | {"settings": settings_of(arguments)}
    given["zones"] = overrides(arguments).get("masking.zones")
    request = Request(**{field.name: given[field.name] for field in fields(Request)})
    return _participants(request) if arguments.level == "participant" else _group(request)
