"""The tables of everyone's measures: long, wide, and how well each repeats."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..anatomy.zones import HEMISPHERES
from ..cohort.measures import MEASURES, OF_COHORT, ParcelInCohort, wide_name
from ..cohort.reproducibility import Row
from ..cohort.statistics import intraclass_correlation, within_person_variation
from ..inputs.people import People
from ..io.tables import MISSING, describe, number_in, row_of
from ..parcellation.measures import COLUMNS
from .common_paths import Measures
from .results import Result

_OF_REPEATS = {
    "icc": "Intraclass correlation ICC(1,1), over each person's scans, of",
    "icc_low": "Lower end of the 95% interval of the ICC of",
    "icc_high": "Upper end of the 95% interval of the ICC of",
    "cv": "Coefficient of variation within people (root mean square over them) of",
}


def parcel_rows(results: Sequence[Result], common: Sequence[Measures]) -> list[list[Row]]:
    """For each result, a row for each parcel. One from before a measure existed has none."""
    heads = {result.participant: result.record["Quality"]["BrainVolume"] for result in results}
    usual_head, tables = float(np.mean(list(heads.values()))), []
    for result, in_common in zip(results, common or [{}] * len(results), strict=True):
        stats, head, rows = result.stats(), result.record["Quality"]["BrainVolume"], []
        volumes = {(row["hemisphere"], row["zone"]): float(row["volume_mm3"]) for row in stats}
        for n, row in enumerate(stats):
            both = [volumes[side, row["zone"]] for side in HEMISPHERES]
            of_zone = {name: values[n] for name, values in in_common.items()}
            parcel = ParcelInCohort(float(row["volume_mm3"]), both, head, usual_head, of_zone)
            rows.append({c.name: row.get(c.name) for c in COLUMNS} | row_of(parcel, OF_COHORT))
        tables.append(rows)
    return tables


def long_rows(
    parcels: Sequence[Sequence[Row]], quality: Sequence[Row], people: People
) -> list[Row]:
    """A row for each parcel of each scan, joined to the people's own columns."""
    columns, rows = list(next(iter(people.values()), {})), []
    for measured, scan in zip(parcels, quality, strict=False):
        for parcel in measured:
            row: Row = {key: scan[key] for key in ("participant_id", "scan")} | parcel
            row |= {key: scan[key] for key in ("intracranial_mm3", "flags")}
            for column in columns:
                name = f"participant_{column}" if column in row else column
                row[name] = people.get(scan["participant_id"], {}).get(column, MISSING)
            rows.append(row)
    return rows


def wide_rows(
    parcels: Sequence[Sequence[Row]], quality: Sequence[Row], scans: Sequence[Row]
) -> list[Row]:
    """A row for each scan."""
    rows = []
    for measured, checked, scan in zip(parcels, quality, scans, strict=False):
        ours = {"flags": checked["flags"]}
        ours |= {wide_name(row["name"], m): row[m] for m in MEASURES for row in measured}
        rows.append({f"participant_{k}" if k in ours else k: v for k, v in scan.items()} | ours)
    return rows


def _repeat_name(measure: str, figure: str) -> str:
    return figure if measure == "volume_mm3" else f"{measure}_{figure}"


def icc_rows(results: Sequence[Result], parcels: Sequence[Sequence[Row]]) -> list[Row]:
    """A row for each parcel, over the people who have several scans."""
    scans = defaultdict(list)
    for result, rows in zip(results, parcels, strict=True):
        scans[result.participant].append(rows)
    repeated, table = [own for own in scans.values() if len(own) > 1], []
    for n, parcel in enumerate(results[0].scheme.parcels()):
        row = {key: parcel[key] for key in ("index", "hemisphere", "zone")}
        row["n_people"] = len(repeated)
        for measure in MEASURES:
            people = [np.array([number_in(scan[n][measure]) for scan in own]) for own in repeated]
            people = [values[~np.isnan(values)] for values in people]
            has_zero = not (measure.startswith("template_") or measure == "asymmetry")
            figures = (
                *intraclass_correlation(people),
                within_person_variation(people) if has_zero else None,
            )
            row |= {_repeat_name(measure, k): v for k, v in zip(_OF_REPEATS, figures, strict=True)}
        table.append(row)
    return table


def describe_measures(parcels: Sequence[str]) -> dict[str, Any]:
    """The data dictionary of all these tables."""
    known = describe([*COLUMNS, *OF_COHORT])
    for measure in MEASURES:
        for parcel in parcels:
            meaning = f"{parcel}: {known[measure]['Description']}"
            known[wide_name(parcel, measure)] = known[measure] | {"Description": meaning}
        for figure, meaning in _OF_REPEATS.items():
            known[_repeat_name(measure, figure)] = {"Description": f"{meaning} {measure}."}
    return known
