"""What is known of each scan before any measure: whose it is, and how it was acquired."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unicodedata import normalize

from ..errors import InputError
from ..inputs.people import People, Sessions
from ..io.documents import did_you_mean
from ..io.naming import entities_of
from ..io.nifti import inspect_image
from ..io.tables import MISSING, Column, row_of
from .results import Result


def _of_scanner(result: Result, *keys: str) -> str | None:
    scanner = result.record.get("Scanner", {})
    return " ".join(scanner[key] for key in keys if key in scanner) or None


def _voxel_size(result: Result) -> str | None:
    if not result.has("direction"):
        return None
    return "x".join(
        f"{mm:g}" for mm in sorted(inspect_image(result.file("direction"))[0].voxel_size.round(1))
    )


def _session(result: Result) -> str | None:
    label = entities_of(Path(result.name)).get("ses")
    return label and f"ses-{label}"


def _distortion(result: Result) -> str:
    record = result.record["Distortion"]
    if result.was_preprocessed:
        return "another tool"
    return str(record.get("Method", "registration" if record.get("Applied") else "nothing"))


NAMING = (
    Column("participant_id", "The person.", lambda r: r.participant),
    Column("session_id", "The session.", _session),
    Column("scan", "The scan, by all its entities.", lambda r: r.name),
)
BRAIN_VOLUME = Column(
    "intracranial_mm3",
    "Volume of the anatomy's brain mask, fluid included.",
    lambda r: r.record["Quality"]["BrainVolume"],
    "mm^3",
)
MOTION = Column(
    "mean_displacement_mm",
    "Mean framewise displacement between volumes.",
    lambda r: r.record["Motion"].get("MeanDisplacement"),
    "mm",
)
LOST_SLICES = Column(
    "lost_slice_share",
    "Share of the slices that had lost their signal.",
    lambda r: r.record["Motion"].get("LostShare"),
)
DISTORTION = Column("distortion", "What it was corrected by, or left to.", _distortion)
_ACQUISITION = (
    Column(
        "scanner",
        "Its maker and model.",
        lambda r: _of_scanner(r, "Manufacturer", "ManufacturersModelName"),
    ),
    Column(
        "scanner_id",
        "Its serial number and station.",
        lambda r: _of_scanner(r, "DeviceSerialNumber", "StationName"),
    ),
    Column(
        "field_strength", "Of the magnet.", lambda r: _of_scanner(r, "MagneticFieldStrength"), "T"
    ),
    Column("voxel_size", "Of the scan, shortest edge first.", _voxel_size, "mm"),
    Column(
        "shells",
        "The b-values, joined by +.",
        lambda r: "+".join(map(str, r.record["Fit"].get("Shells", []))) or None,
        "s/mm^2",
    ),
    Column(
        "directions", "Distinct gradient directions.", lambda r: r.record["Fit"].get("Directions")
    ),
    DISTORTION,
    Column("anatomy", "What the seed and the zones were placed by.", lambda r: r.anatomy_source),
    Column("version", "Of dti-connect.", lambda r: r.record["SoftwareVersion"]),
)
OF_SCANS = (*NAMING, BRAIN_VOLUME, MOTION, LOST_SLICES, *_ACQUISITION)
NUISANCES = [column.name for column in (*_ACQUISITION, MOTION, LOST_SLICES)]
"""The columns that can pass for a difference between groups."""


@dataclass(frozen=True)
class ScanTable:
    rows: list[dict[str, Any]]
    renamed: dict[str, str]
    """The column of each of the user's that had to take a prefix."""

    def column(self, name: str) -> str:
        """By the name that the user knows: their own comes before ours."""
        if (name := normalize("NFC", name)) not in self.rows[0]:
            raise InputError(
                f"Neither participants.tsv nor any sessions.tsv has a column {name!r}. "
                f"{did_you_mean(name, self.rows[0])}"
            )
        return self.renamed.get(name, name)


def tabulate_scans(results: Sequence[Result], people: People, sessions: Sessions) -> ScanTable:
    rows = [row_of(result, OF_SCANS) for result in results]
    renamed: dict[str, str] = {}
    of_people = [people.get(row["participant_id"], {}) for row in rows]
    of_sessions = [
        sessions.get(("", row["session_id"]), {})
        | sessions.get((row["participant_id"], row["session_id"]), {})
        for row in rows
    ]
    ours = set(rows[0])
    for prefix, table, own in (
        ("participant", people, of_people),
        ("session", sessions, of_sessions),
    ):
        for column in dict.fromkeys(name for row in table.values() for name in row):
            name = f"{prefix}_{column}" if column in rows[0] else column
            if column in ours:
                renamed.setdefault(column, name)
            for row, cells in zip(rows, own, strict=True):
                row[name] = cells.get(column, MISSING)
    return ScanTable(rows, renamed)
