"""Find the participants and scans of a BIDS dataset."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError, MissingFileError
from ..io.documents import did_you_mean
from ..io.files import PathLike
from ..io.scans import ScanFiles
from ..io.text import read_mapping
from .inputs import Participant, ScanInputs
from .naming import entities_of, inherited_files, name_from

_IMAGES = [".nii", ".nii.gz"]
_QUERIES = {
    "dwi": {"datatype": "dwi", "suffix": "dwi"},
    "t1w": {"datatype": "anat", "suffix": "T1w"},
}


def choose_labels(
    asked: Sequence[str], present: Sequence[str], prefix: str, root: Path
) -> list[str]:
    """The labels asked for, with or without their prefix; all if none is."""
    labels = [label.removeprefix(prefix).rstrip("/") for label in asked]
    for label in labels:
        if label not in present:
            advice = did_you_mean(label, present) if present else "It has none."
            raise InputError(f"{root} has no {prefix}{label}. {advice}")
    return sorted(set(labels or present))


def _read_filters(path: PathLike | None) -> dict[str, dict[str, Any]]:
    """Read a filter file as fMRIPrep has it: null means absent, and * means present."""
    from bids.layout import Query

    filters = {key.lower(): query for key, query in (read_mapping(path) if path else {}).items()}
    for key, query in filters.items():
        if not isinstance(query, dict):
            raise InputError(f"{path}: {key!r} must hold an object of entities and their values.")
    if filters and not filters.keys() & _QUERIES.keys():
        raise InputError(f"{path} filters neither 'dwi' nor 't1w'. Use one of those keys.")

    def term(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(term, value))
        return Query.NONE if value is None else Query.ANY if value == "*" else value

    return {
        kind: base | {key: term(value) for key, value in filters.get(kind, {}).items()}
        for kind, base in _QUERIES.items()
    }


def _index_images(
    root: Path, labels: Sequence[str], filter_file: PathLike | None
) -> dict[str, dict[str, list[Path]]]:
    """The magnitude images of each kind, by participant."""
    from bids import BIDSLayout, BIDSLayoutIndexer

    wanted = "|".join(map(re.escape, labels))
    ignore = [
        re.compile(rf"^/(?!sub-({wanted})(/|$))."),
        re.compile(r"/\.|/(func|fmap|perf|meg|eeg)$"),
    ]
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=ignore)
    layout = BIDSLayout(root, validate=False, indexer=indexer)
    images: dict[str, dict[str, list[Path]]] = {}
    for kind, query in _read_filters(filter_file).items():
        try:
            paths = layout.get(return_type="filename", **{"extension": _IMAGES, **query})
        except ValueError as error:
            raise InputError(f"{filter_file}: {str(error).partition(' If you')[0]}") from None
        images[kind] = {label: [] for label in labels}
        for path in sorted(map(Path, paths)):
            if entities_of(path).get("part", "mag") == "mag":
                images[kind][path.relative_to(root).parts[0].removeprefix("sub-")].append(path)
    return images


def _scan_inputs(dwi: Path, root: Path) -> ScanInputs:
    bval, bvec = (
        next(reversed(inherited_files(dwi, root, extension)), None)
        for extension in (".bval", ".bvec")
    )
    return ScanInputs(name_from(entities_of(dwi)), ScanFiles(dwi, bval, bvec))


def find_participants(
    bids_dir: PathLike,
    participant_labels: Sequence[str] = (),
    session_labels: Sequence[str] = (),
    filter_file: PathLike | None = None,
) -> list[Participant]:
    """List each participant's scans and anatomy. A participant may have no scans.

    The anatomy is the first T1w by name, or else the first scan, of *any* session, so that a
    run on some sessions agrees with a run on all.
    """
    root = Path(bids_dir).resolve()
    if not root.is_dir():
        raise MissingFileError(f"{bids_dir} is not a folder. Give the root of a BIDS dataset.")
    present = [path.name.removeprefix("sub-") for path in root.glob("sub-*") if path.is_dir()]
    if not present:
        raise InputError(f"{bids_dir} has no sub-* folders. Give the root of a BIDS dataset.")
    labels = choose_labels(participant_labels, present, "sub-", root)
    images = _index_images(root, labels, filter_file)
    found = {entities_of(path).get("ses", "") for paths in images["dwi"].values() for path in paths}
    sessions = choose_labels(session_labels, sorted(found - {""}), "ses-", root)

    participants = []
    for label in labels:
        scans = [_scan_inputs(dwi, root) for dwi in images["dwi"][label]]
        t1w = next(iter(images["t1w"][label]), None)
        chosen = [
            s
            for s in scans
            if not session_labels or entities_of(s.files.dwi).get("ses") in sessions
        ]
        participants.append(
            Participant(label, tuple(chosen), t1w, scans[0] if scans and not t1w else None)
        )
    if not any(participant.scans for participant in participants):
        raise InputError(
            f"{bids_dir} has no diffusion scan (sub-*/[ses-*/]dwi/*_dwi.nii[.gz]) that matches. "
            "Check the folder, and any labels or filter."
        )
    return participants
