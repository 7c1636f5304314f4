"""The tables of a group run."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..anatomy.zones import HEMISPHERES
from ..cohort.atlas import overlap_with_others
from ..cohort.reproducibility import Comparison, Row, compare
from ..cohort.stack import Stack, read_stack
from ..cohort.statistics import intraclass_correlation, unusually_low
from ..errors import warn
from ..io.tables import MISSING
from ..parcellation.measures import LOW_REACH
from .people import People
from .results import Result

_LEAST_OUTLYING_DROP = 0.05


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
        flags = ["outlier"] * int(outliers[n]) + ["low_reach"] * int(rarely[n])
        if flags:
            warn(f"{result.name} is flagged as {' and '.join(flags)}. It is still included.")
        rows.append(
            {
                "participant_id": result.participant,
                "scan": result.name,
                "flags": ",".join(flags) or "none",
                "overlap_with_others": overlaps[n],
                "reach": reach[n],
                "mean_displacement_mm": result.record["Motion"].get("MeanDisplacement"),
                "fibres": result.record["Fit"].get("Settings", {}).get("fibres"),
                "intracranial_mm3": result.record["Quality"]["BrainVolume"],
                "n_warnings": len(result.record["Warnings"]),
            }
        )
    return rows + [{"participant_id": person, "flags": "missing"} for person in missing]


def measure_rows(results: Sequence[Result], quality: Sequence[Row], people: People) -> list[Row]:
    """A row for each parcel of each scan, joined to the people's own columns."""
    heads = {result.participant: result.record["Quality"]["BrainVolume"] for result in results}
    usual_head = np.mean(list(heads.values()))
    columns = list(next(iter(people.values()), {}))
    rows = []
    for result, scan in zip(results, quality, strict=False):
        stats = result.stats()
        volumes = {(row["hemisphere"], row["zone"]): float(row["volume_mm3"]) for row in stats}
        for row in stats:
            left, right = (volumes[side, row["zone"]] for side in HEMISPHERES)
            measured: Row = {"participant_id": result.participant, "scan": result.name, **row}
            measured |= {
                "normalised_volume_mm3": float(row["volume_mm3"])
                / scan["intracranial_mm3"]
                * usual_head,
                "asymmetry": 2 * (left - right) / (left + right) if left + right else None,
                "intracranial_mm3": scan["intracranial_mm3"],
                "flags": scan["flags"],
            }
            own = people.get(result.participant, {})
            rows.append(
                measured
                | {f"participant_{c}" if c in measured else c: own.get(c, MISSING) for c in columns}
            )
    return rows


def matching_rows(results: Sequence[Result]) -> list[Row]:
    """For each cluster of each scan: its number in the scan's own files, and in the group's."""
    return [
        {
            "participant_id": result.participant,
            "scan": result.name,
            "own_index": own,
            "index": new + 1,
        }
        for result in results
        for own, new in enumerate(result.numbering, 1)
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
    yield (
        about,
        [scan.name for scan in firsts],
        stack if len(rows) == len(results) else stack.rows(rows),
    )


def _pair_rows(about: Row, found: Comparison, names: list[str]) -> Iterator[Row]:
    return (about | pair for pair in found.pairs(names))


def reproducibility_rows(results: Sequence[Result], stack: Stack, n_threads: int) -> dict[str, Any]:
    """The rows of the tables ``overlap``, ``parcels``, ``pairs`` and ``icc``."""
    parcels = results[0].scheme.parcels()
    overall, by_parcel, pairs = [], [], []
    for design, names, maps in _designs(results, stack, n_threads):
        for side in HEMISPHERES:
            zones = {
                parcel["index"]: parcel["zone"]
                for parcel in parcels
                if parcel["hemisphere"] == side
            }
            about, found = design | {"hemisphere": side}, compare(maps, list(zones))
            overall.append(about | found.overall)
            by_parcel += [about | {"zone": zones[row["index"]]} | row for row in found.by_label]
            pairs.append(_pair_rows(about, found, names))

    volumes = [
        np.array([[float(row["volume_mm3"]) for row in scan.stats()] for scan in scans])
        for scans in _scans_by_person(results).values()
        if len(scans) > 1
    ]
    icc = [
        {key: parcel[key] for key in ("index", "hemisphere", "zone")}
        | {"n_people": len(volumes)}
        | dict(
            zip(
                ("icc", "icc_low", "icc_high"),
                intraclass_correlation([v[:, n] for v in volumes]),
                strict=True,
            )
        )
        for n, parcel in enumerate(parcels)
    ]
    return {
        "overlap": overall,
        "parcels": by_parcel,
        "pairs": chain.from_iterable(pairs),
        "icc": icc,
    }
