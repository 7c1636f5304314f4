"""The tables of quality and of overlap, and the dictionaries of all the group's tables."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..anatomy.zones import HEMISPHERES
from ..cohort.atlas import overlap_with_others
from ..cohort.reproducibility import MEANINGS, Comparison, Row, compare
from ..cohort.stack import Stack, read_stack
from ..cohort.statistics import unusually_low
from ..errors import warn
from ..io.tables import Column, describe, row_of
from ..parcellation.measures import LOW_REACH
from .measure_tables import describe_measures
from .results import Result
from .scan_table import BRAIN_VOLUME, DISTORTION, LOST_SLICES, MOTION, OF_SCANS

_LEAST_OUTLYING_DROP = 0.05


@dataclass(frozen=True)
class _Scan:
    """A result, and how it stands among the others."""

    result: Result
    flags: Sequence[str]
    overlap: float

    @property
    def record(self) -> dict[str, Any]:
        return self.result.record


def _of_result(column: Column) -> Column:
    return replace(column, value=lambda scan: column.value(scan.result))


_OF_QUALITY = (
    Column("participant_id", "The person.", lambda s: s.result.participant),
    Column("scan", "The scan, by all its entities.", lambda s: s.result.name),
    Column(
        "flags",
        "none, or any of: outlier, low_reach, missing.",
        lambda s: ",".join(s.flags) or "none",
    ),
    Column(
        "overlap_with_others",
        "Fuzzy overlap with the mean proportions of all other people.",
        lambda s: s.overlap,
    ),
    Column("reach", "Share of streamlines that arrive.", lambda s: s.record["Quality"]["Reach"]),
    _of_result(MOTION),
    Column(
        "lost_slices",
        "Slices that had lost their signal.",
        lambda s: s.record["Motion"].get("LostSlices"),
    ),
    _of_result(LOST_SLICES),
    Column(
        "volumes_left_out",
        "Volumes beyond repair.",
        lambda s: s.record["Motion"].get("VolumesLeftOut"),
    ),
    _of_result(DISTORTION),
    Column("fibres", "Fibres fitted in each voxel.", lambda s: s.result.model.get("fibres")),
    _of_result(BRAIN_VOLUME),
    Column("n_warnings", "Warnings in the scan's sidecar.", lambda s: len(s.record["Warnings"])),
)
_MEANINGS = {
    **MEANINGS,
    "design": "reseeded (one scan), within_person (own space) or between_people (template space).",
    "own_index": "The cluster's value in the scan's own label images.",
    "n_people": "People with several scans.",
}
PAIR_COLUMNS = ["design", "participant_id", "scan", "hemisphere", "first", "second"]
PAIR_COLUMNS += [name for name in MEANINGS if "obp_" in name]


def describe_columns(
    columns: Iterable[str], parcels: Sequence[str], peoples_own: Mapping[str, Any]
) -> dict[str, Any]:
    """`peoples_own` is the content of participants.json and sessions.json."""
    known = describe([*OF_SCANS, *_OF_QUALITY]) | describe_measures(parcels)
    for name, meaning in _MEANINGS.items():
        known[name] = {"Description": meaning}
        if unit := {"mm3": "mm^3", "mm": "mm"}.get(name.rpartition("_")[2]):
            known[name]["Units"] = unit
    dictionary = {}
    for name in columns:
        own = peoples_own.get(name) or peoples_own.get(re.sub(r"^(participant|session)_", "", name))
        dictionary[name] = (
            known.get(name) or own or {"Description": "From participants.tsv or sessions.tsv."}
        )
    return dictionary


def _scans_by_person(results: Sequence[Result]) -> dict[str, list[Result]]:
    scans: dict[str, list[Result]] = defaultdict(list)
    for result in results:
        scans[result.participant].append(result)
    return scans


def quality_rows(results: Sequence[Result], stack: Stack, missing: Sequence[str]) -> list[Row]:
    """A row for each scan, and one for each person who has none."""
    overlaps = overlap_with_others(stack, [result.participant for result in results])
    outliers = unusually_low(overlaps, _LEAST_OUTLYING_DROP)
    reach = np.array([result.record["Quality"]["Reach"] for result in results])
    rarely = (reach < LOW_REACH) | unusually_low(reach, np.median(reach) / 2)
    rows: list[Row] = []
    for n, result in enumerate(results):
        flags = [
            flag for flag, raised in (("outlier", outliers), ("low_reach", rarely)) if raised[n]
        ]
        if flags:
            warn(f"{result.name} is flagged as {' and '.join(flags)}. It is still included.")
        rows.append(row_of(_Scan(result, flags, overlaps[n]), _OF_QUALITY))
    return rows + [{"participant_id": person, "flags": "missing"} for person in missing]


def matching_rows(results: Sequence[Result]) -> list[Row]:
    """For each cluster of each scan: its number in the scan's own files, and in the group's."""
    return [
        {"participant_id": r.participant, "scan": r.name, "own_index": own, "index": k + 1}
        for r in results
        for own, k in enumerate(r.numbering, 1)
    ]


def _own_space_stack(images: Sequence[tuple[Path, Path]], n_threads: int) -> Stack:
    return read_stack([labels for labels, _ in images], [shares for _, shares in images], n_threads)


def _designs(
    results: Sequence[Result], stack: Stack, n_threads: int
) -> Iterator[tuple[Row, list[str], Stack]]:
    """Each set of results to compare: what it is, their names, and their maps."""
    about: Row
    for result in (result for result in results if result.n_repeats > 1):
        repeats = range(1, result.n_repeats + 1)
        images = [result.images(own_space=True, repeat=n) for n in repeats]
        about = {"design": "reseeded", "participant_id": result.participant, "scan": result.name}
        yield about, [f"repeat{n}" for n in repeats], _own_space_stack(images, n_threads)
    people = _scans_by_person(results)
    for person, scans in people.items():
        if len({scan.record["AnatomyChecksum"] for scan in scans}) > 1:
            warn(
                f"The scans of {person} lie on different anatomies, and are not compared. Run "
                "them again together."
            )
        elif len(scans) > 1:
            images = [scan.images(own_space=True) for scan in scans]
            about = {"design": "within_person", "participant_id": person, "scan": None}
            maps = _own_space_stack(images, n_threads)
            if scans[0].numbering:
                maps = maps.renumbered(np.array([scan.numbering for scan in scans]))
            yield about, [scan.name for scan in scans], maps
    # Averaging a person's scans would flatter the overlap, so each gives their first.
    firsts = [scans[0] for scans in people.values()]
    rows = [n for n, result in enumerate(results) if result is people[result.participant][0]]
    about = {"design": "between_people", "participant_id": None, "scan": None}
    maps = stack if len(rows) == len(results) else stack.rows(rows)
    yield about, [scan.name for scan in firsts], maps


def _pair_rows(about: Row, found: Comparison, names: list[str]) -> Iterator[Row]:
    return (about | pair for pair in found.pairs(names))


def reproducibility_rows(results: Sequence[Result], stack: Stack, n_threads: int) -> dict[str, Any]:
    """The rows of the tables ``overlap``, ``parcels`` and ``pairs``."""
    parcels = results[0].scheme.parcels()
    overall, by_parcel, pairs = [], [], []
    for design, names, maps in _designs(results, stack, n_threads):
        for side in HEMISPHERES:
            zones = {row["index"]: row["zone"] for row in parcels if row["hemisphere"] == side}
            about, found = design | {"hemisphere": side}, compare(maps, list(zones))
            overall.append(about | found.overall)
            by_parcel += [about | {"zone": zones[row["index"]]} | row for row in found.by_label]
            pairs.append(_pair_rows(about, found, names))
    return {"overlap": overall, "parcels": by_parcel, "pairs": chain(*pairs)}
