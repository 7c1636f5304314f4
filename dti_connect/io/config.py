"""Load settings from a preset or a config file, and apply the command line's flags on top."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..declarations import declared_settings
from ..settings import EXACT_NUMBERS, Settings
from .documents import bundled, locate, read_document, validate
from .text import read_mapping, read_record

RUN_FORMAT = "dti-connect run"
RUN_FORMAT_VERSION = 1


def read_run_record(config: str | Path | None) -> dict[str, Any]:
    """Return the record of an earlier run if --config names one, or else an empty dict."""
    if config is None:
        return {}
    path = locate(config, "presets", "preset")
    if "Format" not in read_mapping(path):
        return {}
    return read_record(path, RUN_FORMAT, RUN_FORMAT_VERSION)


def flattened(content: Any, prefix: str = "") -> dict[str, Any]:
    """Flatten nested dicts into one whose keys are dotted, such as ``tracking.streamlines``."""
    if not isinstance(content, dict):
        return {prefix: content}
    parts = (flattened(value, f"{prefix}.{key}".lstrip(".")) for key, value in content.items())
    return {key: value for part in parts for key, value in part.items()}


def _apply_override(content: dict[str, Any], key: str, value: Any) -> None:
    """Set one dotted key in nested settings, and turn off any shortcut that would change it."""
    section, _, name = key.rpartition(".")
    table = content.setdefault(section, {}) if section else content
    table[name] = value
    for shortcut, (affected_section, affected_names) in EXACT_NUMBERS.items():
        if section == affected_section and name in affected_names:
            content.setdefault("shortcuts", {})[shortcut] = False


def load_settings(
    config: str | Path | None = None, overrides: Mapping[str, Any] | None = None
) -> Settings:
    """Read settings from a preset or a file, and apply any overrides.

    Parameters
    ----------
    config : str or path, optional
        The name of a preset, a TOML or JSON file, or the record of a run.
    overrides : mapping, optional
        Values by dotted key, such as ``tracking.streamlines``. A value of None is ignored.

    Returns
    -------
    Settings

    Raises
    ------
    InputError
        If a key is unknown, or a value is beyond its limits.

    Examples
    --------
    >>> dc.load_settings("traynor2010", {"tracking.streamlines": 1000}).masking.zones
    'traynor6'
    """
    # Pydantic would build a further validator for each section that is left out.
    content: dict[str, Any] = {
        name: {} for name, field in Settings.model_fields.items() if field.default_factory
    }
    if config is not None:
        path = locate(config, "presets", "preset")
        record = read_run_record(path)
        given = record.get("Settings", {}) if record else read_document(path)
        content = with_absolute_paths(validate(Settings, given, path), path.parent).model_dump()
    for key, value in (overrides or {}).items():
        if value is not None:
            _apply_override(content, key, value)
    return with_absolute_paths(validate(Settings, content, "The command line"))


def _file_settings(content: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Yield the section (as a dict) and the key of each setting that names a user's file."""
    for key, _, usage in declared_settings(Settings):
        if usage.file:
            section, name = key.split(".")
            built_in = bundled(usage.bundled) if usage.bundled else {}
            if content[section][name] and content[section][name] not in built_in:
                yield content[section], name
    for atlas in content["anatomy"]["atlases"]:
        yield from ((atlas, name) for name in atlas)


def files_named_in(settings: Settings) -> list[Path]:
    """Return the paths of the user's files that the settings name, such as atlases."""
    return [Path(section[name]) for section, name in _file_settings(settings.model_dump())]


def with_absolute_paths(settings: Settings, folder: Path = Path()) -> Settings:
    """Return the settings with each relative path made absolute, starting from `folder`."""
    content = settings.model_dump()
    for section, name in _file_settings(content):
        section[name] = str(folder.absolute() / Path(section[name]).expanduser())
    return Settings.model_validate(content)
