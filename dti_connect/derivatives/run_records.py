"""The record of a run, which ``--config`` takes to repeat it."""

import time
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..io.config import RUN_FORMAT, RUN_FORMAT_VERSION, flattened
from ..io.files import write_json
from ..kernels.dispatch import simd_level
from ..settings import Settings
from .provenance import software

_MOST_NAMED = 5
_UNRECORDED = {"Settings": {"anatomy.registration": "ants"}}
"""What a record from before a setting existed was made with."""


def new_run_name() -> str:
    return f"run-{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{uuid.uuid4().hex[:6]}"


class RunRecord:
    """`arguments` are the flags that choose inputs, and `earlier` any record that it repeats."""

    def __init__(
        self,
        path: Path,
        level: str,
        settings: Settings,
        arguments: Mapping[str, Any],
        earlier: Mapping[str, Any],
    ) -> None:
        self.path, self._earlier = path, earlier
        self._content: dict[str, Any] = {
            "Format": RUN_FORMAT,
            "FormatVersion": RUN_FORMAT_VERSION,
            "Level": level,
            "Arguments": dict(arguments),
            "Settings": settings.resolved().model_dump(mode="json"),
            "Software": software(settings) | {"SIMD": simd_level()},
        }

    def _changes_in(self, section: str) -> Iterator[str]:
        then, now = flattened(self._earlier.get(section, {})), flattened(self._content[section])
        then = _UNRECORDED.get(section, {}) | then
        for key in then:
            if then[key] != now.get(key):
                yield f"{key} was {then[key]} and is {now.get(key)}"

    def write(self, checksums: Mapping[str, str]) -> list[str] | None:
        """Return how this run differs from the one that it repeats; None if it repeats none."""
        write_json(self.path, self._content | {"Checksums": checksums})
        if self._earlier.get("Level") != self._content["Level"]:
            return None
        found = [text for section in ("Settings", "Software") for text in self._changes_in(section)]
        then, now = self._earlier.get("Checksums", {}), checksums
        for what, names in (
            ("changed", [name for name in then if now.get(name, then[name]) != then[name]]),
            ("no longer used", [name for name in then if name not in now]),
            ("new", [name for name in now if name not in then]),
        ):
            if len(names) > _MOST_NAMED:
                names[_MOST_NAMED:] = [f"and {len(names) - _MOST_NAMED} more"]
            if names:
                found.append(f"inputs {what}: {', '.join(names)}")
        return found
