"""The people of a cohort: who is in, and what participants.tsv and sessions.tsv say of them."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from unicodedata import normalize

from ..errors import InputError
from ..io.documents import did_you_mean
from ..io.files import PathLike, is_there, require_file
from ..io.tables import MISSING, read_table, texts_of
from ..io.text import read_mapping, read_text

People = dict[str, dict[str, str]]
"""The columns of participants.tsv, by ``sub-<label>``."""
Sessions = dict[tuple[str, str], dict[str, str]]
"""The columns of each sessions.tsv, by ``sub-<label>`` and ``ses-<label>``."""


def _cells(row: dict[str, str]) -> dict[str, str]:
    return {column: MISSING if value in ("", "NA") else value for column, value in row.items()}


def _with_prefix(label: str) -> str:
    return label if label.startswith("sub-") else f"sub-{label}"


def read_people(path: PathLike | None) -> People:
    people: People = {}
    if not path:
        return people
    for row in read_table(path, ["participant_id"]):
        name = _with_prefix(row.pop("participant_id"))
        if not re.fullmatch(r"sub-[0-9a-zA-Z+]+", name) or name.lower() == "sub-total":
            raise InputError(
                f"{path}: {name[4:]!r} is no participant_id. Remove or correct that row."
            )
        if name in people:
            raise InputError(f"{path} lists {name} twice. Keep one row for each person.")
        people[name] = _cells(row)
    return people


def session_tables(bids_dir: Path, people: Sequence[str]) -> list[Path]:
    paths = [bids_dir / "sessions.tsv", *(bids_dir / p / f"{p}_sessions.tsv" for p in people)]
    return [require_file(path).absolute() for path in paths if is_there(path)]


def read_sessions(paths: Sequence[PathLike]) -> Sessions:
    """A table at the dataset's root names the person in each row, or else holds for everyone."""
    sessions: Sessions = {}
    for path in map(Path, paths):
        owner, seen = path.name.removesuffix("sessions.tsv").rstrip("_"), set()
        for row in read_table(path, ["session_id"]):
            person = row.pop("participant_id", "")
            label = row.pop("session_id").removeprefix("ses-")
            key = owner or (person and _with_prefix(person)), f"ses-{label}"
            if key in seen:
                raise InputError(f"{path} lists ses-{label} twice. Keep one row for each session.")
            seen.add(key)
            sessions[key] = sessions.get(key, {}) | _cells(row)
    return sessions


def read_dictionaries(paths: Iterable[PathLike | None]) -> dict[str, Any]:
    return {key: value for path in paths if path for key, value in read_mapping(path).items()}


def read_exclusions(items: Sequence[str]) -> list[str]:
    """Participants or scans, given directly or in files that have one at the start of each line."""
    names = []
    for item in items:
        lines = read_text(item).split("\n") if Path(item).is_file() else item.split(",")
        for line in lines:
            first, *rest = re.split(r"[\s,;]+", line.partition("#")[0].replace('"', "").strip())
            if first and first.lower() != "participant_id":
                names.append(_with_prefix(first.strip("/").replace("/", "_")))
                for word in rest:
                    if word.startswith("sub-"):
                        names.append(word)
                    elif word.startswith("ses-"):
                        names[-1] += f"_{word}"
    for name in names:
        if not re.fullmatch(r"[a-z]+-[0-9a-zA-Z+]+(_[a-z]+-[0-9a-zA-Z+]+)*(_dwi)?", name):
            raise InputError(
                f"Cannot exclude {name}: it is no file, participant or scan. Write it as sub-01 "
                "or sub-01_ses-2."
            )
    return names


def split_by(
    column: str, people: People, included: Sequence[str], source: PathLike
) -> dict[str, list[str]]:
    """The people in each group, under a name that can go in a file's. Missing values join none."""
    column, columns = normalize("NFC", column), list(next(iter(people.values()), {}))
    if column not in columns:
        advice = did_you_mean(column, columns) if columns else "Add it."
        raise InputError(f"{source} is missing or has no column {column!r}. {advice}")
    groups: dict[str, list[str]] = defaultdict(list)
    spelling: dict[str, str] = {}
    values = texts_of([people.get(person, {}).get(column) for person in included])
    for person, value in zip(included, values, strict=True):
        if value is None:
            continue
        name = "".join(
            re.sub(r"[^0-9a-zA-Z]", "", text) for text in (column, value[:1].upper() + value[1:])
        )
        if spelling.setdefault(name.lower(), value) != value:
            raise InputError(
                f"{source}: {value!r} and {spelling[name.lower()]!r} in the column {column!r} "
                "would "
                "give atlases of one name. Spell them alike, or let their letters or digits differ."
            )
        groups[name].append(person)
    return dict(groups)
