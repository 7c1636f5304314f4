"""Settings from a preset or a config file, with flags on top."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..declarations import declared
from ..settings import EXACT_NUMBERS, Settings
from .documents import bundled, locate, read_document, validate
from .text import read_mapping, read_record

RUN_FORMAT, RUN_FORMAT_VERSION = "dti-connect run", 1


def read_run_record(config: str | Path | None) -> dict[str, Any]:
    """The content of what --config names, if that is the record of a run; or else nothing."""
    if config is None or "Format" not in read_mapping(path := locate(config, "presets", "preset")):
        return {}
    return read_record(path, RUN_FORMAT, RUN_FORMAT_VERSION)


def flattened(content: Any, prefix: str = "") -> dict[str, Any]:
    """Nested dicts as one, with dotted keys."""
    if not isinstance(content, dict):
        return {prefix: content}
    parts = (flattened(value, f"{prefix}.{key}".lstrip(".")) for key, value in content.items())
    return {key: value for part in parts for key, value in part.items()}


def load_settings(
    config: str | Path | None = None, overrides: Mapping[str, Any] | None = None
) -> Settings:
    """Read settings.

    Parameters
    ----------
    config : str or path, optional
        The name of a preset, a TOML or JSON file, or the record of a run.
    overrides : mapping, optional
        Values by dotted key. None changes nothing.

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
    content: dict[str, Any] = {}
    if config is not None:
        path = locate(config, "presets", "preset")
        record = read_run_record(path)
        given = record.get("Settings", {}) if record else read_document(path)
        content = anchored(validate(Settings, given, path), path.parent).model_dump()
    for key, value in (overrides or {}).items():
        if value is not None:
            section, _, name = key.rpartition(".")
            (content.setdefault(section, {}) if section else content)[name] = value
            for shortcut, (governed, numbers) in EXACT_NUMBERS.items():
                if section == governed and name in numbers:
                    content.setdefault("shortcuts", {})[shortcut] = False
    return anchored(validate(Settings, content, "The command line"))


def _file_settings(content: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """The section and the key of each setting that names a file of the user's."""
    for key, _, usage in declared(Settings):
        if usage.file:
            section, name = key.split(".")
            built_in = bundled(usage.bundled) if usage.bundled else {}
            if content[section][name] and content[section][name] not in built_in:
                yield content[section], name
    for atlas in content["anatomy"]["atlases"]:
        yield from ((atlas, name) for name in atlas)


def files_named_in(settings: Settings) -> list[Path]:
    return [Path(section[name]) for section, name in _file_settings(settings.model_dump())]


def anchored(settings: Settings, folder: Path = Path()) -> Settings:
    """The same settings, with every relative path made absolute from `folder`."""
    content = settings.model_dump()
    for section, name in _file_settings(content):
        section[name] = str(folder.absolute() / Path(section[name]).expanduser())
    return Settings.model_validate(content)
