"""Read participants.tsv, sessions.tsv and the list of participants to exclude from a group."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from unicodedata import normalize

from ..errors import InputError
from ..io.documents import did_you_mean
from ..io.files import PathLike, exists_or_is_link, require_file
from ..io.tables import MISSING, read_table, texts_of
from ..io.text import read_mapping, read_text

ParticipantTable = dict[str, dict[str, str]]
"""The columns of participants.tsv, by ``sub-<label>``."""
SessionTable = dict[tuple[str, str], dict[str, str]]
"""The columns of each sessions.tsv, by ``sub-<label>`` and ``ses-<label>``."""


def _with_missing_marked(row: dict[str, str]) -> dict[str, str]:
    """Return a row with ``n/a`` in place of each empty or ``NA`` cell."""
    return {column: MISSING if value in ("", "NA") else value for column, value in row.items()}


def _participant_id(label: str) -> str:
    return label if label.startswith("sub-") else f"sub-{label}"


def read_participant_table(path: PathLike | None) -> ParticipantTable:
    """Read participants.tsv. With no path, return an empty table."""
    table: ParticipantTable = {}
    if not path:
        return table
    for row in read_table(path, ["participant_id"]):
        name = _participant_id(row.pop("participant_id"))
        if not re.fullmatch(r"sub-[0-9a-zA-Z+]+", name) or name.lower() == "sub-total":
            raise InputError(
                f"{path}: {name.removeprefix('sub-')!r} is not a valid participant_id, such as "
                "sub-01. Remove or correct that row."
            )
        if name in table:
            raise InputError(f"{path} lists {name} twice. Keep one row for each participant.")
        table[name] = _with_missing_marked(row)
    return table


def session_tables(bids_dir: Path, participants: Sequence[str]) -> list[Path]:
    """Return the sessions.tsv files that exist, at the dataset's root and for each participant."""
    paths = [bids_dir / "sessions.tsv"]
    paths += [bids_dir / name / f"{name}_sessions.tsv" for name in participants]
    return [require_file(path).absolute() for path in paths if exists_or_is_link(path)]


def read_sessions(paths: Sequence[PathLike]) -> SessionTable:
    """Read sessions.tsv files into one table.

    A file at the dataset's root may name the participant in each row. A row that names none holds
    for everyone, and is stored with "" as its participant.
    """
    sessions: SessionTable = {}
    for path in map(Path, paths):
        participant_of_file = path.name.removesuffix("sessions.tsv").rstrip("_")
        seen = set()
        for row in read_table(path, ["session_id"]):
            participant_of_row = row.pop("participant_id", "")
            if participant_of_row:
                participant_of_row = _participant_id(participant_of_row)
            session = "ses-" + row.pop("session_id").removeprefix("ses-")
            key = (participant_of_file or participant_of_row, session)
            if key in seen:
                raise InputError(f"{path} lists {session} twice. Keep one row for each session.")
            seen.add(key)
            sessions[key] = sessions.get(key, {}) | _with_missing_marked(row)
    return sessions


def read_dictionaries(paths: Iterable[PathLike | None]) -> dict[str, Any]:
    """Merge the JSON data dictionaries that describe table columns. Later files prevail."""
    return {key: value for path in paths if path for key, value in read_mapping(path).items()}


def _exclusions_in_line(line: str) -> list[str]:
    """Return the participants or sessions that a line names, ignoring any other words."""
    content = line.partition("#")[0].replace('"', "").strip()
    first, *rest = re.split(r"[\s,;]+", content)
    if not first or first.lower() == "participant_id":
        return []
    names = [_participant_id(first.strip("/").replace("/", "_"))]
    for word in rest:
        if word.startswith("sub-"):
            names.append(word)
        elif word.startswith("ses-"):
            names[-1] += f"_{word}"
    return names


def read_exclusions(items: Sequence[str]) -> list[str]:
    """Return the names of the participants or scans to exclude, such as ``sub-01_ses-2``.

    Each item is either names separated by commas, or a file with a name at the start of each line.
    """
    names = []
    for item in items:
        lines = read_text(item).split("\n") if Path(item).is_file() else item.split(",")
        for line in lines:
            names += _exclusions_in_line(line)
    for name in names:
        if not re.fullmatch(r"[a-z]+-[0-9a-zA-Z+]+(_[a-z]+-[0-9a-zA-Z+]+)*(_dwi)?", name):
            raise InputError(
                f"Cannot exclude {name}: it is not a file, a participant or a scan. Write it as "
                "sub-01 or sub-01_ses-2."
            )
    return names


def split_into_groups(
    column: str, table: ParticipantTable, included: Sequence[str], source: PathLike
) -> dict[str, list[str]]:
    """Split the `included` participants into groups by their value in a column of the table.

    Each group's name is fit for a file name, such as ``sexF``. A participant whose value is missing
    joins no group. `source` is the table's path, for messages.
    """
    column = normalize("NFC", column)
    columns = list(next(iter(table.values()), {}))
    if column not in columns:
        advice = did_you_mean(column, columns) if columns else "Add it."
        raise InputError(f"{source} is missing or has no column {column!r}. {advice}")
    groups: dict[str, list[str]] = defaultdict(list)
    value_by_name: dict[str, str] = {}
    values = texts_of([table.get(participant, {}).get(column) for participant in included])
    for participant, value in zip(included, values, strict=True):
        if value is None:
            continue
        name = re.sub(r"[^0-9a-zA-Z]", "", column + value[:1].upper() + value[1:])
        first_value = value_by_name.setdefault(name.lower(), value)
        if first_value != value:
            raise InputError(
                f"{source}: {value!r} and {first_value!r} in the column {column!r} would give "
                "group atlases with the same file name. Spell them alike if they are one group, "
                "or else make their letters or digits differ."
            )
        groups[name].append(participant)
    return dict(groups)
