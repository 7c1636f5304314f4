"""Settings from a preset or a config file, with flags on top."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..settings import Settings
from .documents import bundled, locate, read_document, validate


def load_settings(
    config: str | Path | None = None, overrides: Mapping[str, Any] | None = None
) -> Settings:
    """Read settings.

    Parameters
    ----------
    config : str or path, optional
        The name of a preset, or a TOML or JSON file.
    overrides : mapping, optional
        Values by dotted key, such as ``{"tracking.streamlines": 1000}``. None changes nothing.
    """
    content: dict[str, Any] = {}
    if config is not None:
        path = locate(config, "presets", "preset")
        content = validate(Settings, read_document(path), path).model_dump()
        if content["masking"]["zones"] not in bundled("anatomy/schemes"):
            content["masking"]["zones"] = str(path.parent.absolute() / content["masking"]["zones"])
    for key, value in (overrides or {}).items():
        if value is not None:
            section, _, name = key.rpartition(".")
            (content.setdefault(section, {}) if section else content)[name] = value
    return validate(Settings, content, "The command line")
