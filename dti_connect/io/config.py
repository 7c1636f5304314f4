"""Settings from a preset or a config file, with flags on top."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..settings import Settings
from .documents import bundled, locate, read_document, validate
from .text import read_mapping, read_record

RUN_FORMAT, RUN_FORMAT_VERSION = "dti-connect run", 1


def read_run_record(config: str | Path | None) -> dict[str, Any]:
    """The content of what --config names, if that is the record of a run; or else nothing."""
    if config is None or "Format" not in read_mapping(path := locate(config, "presets", "preset")):
        return {}
    return read_record(path, RUN_FORMAT, RUN_FORMAT_VERSION)


def _settings_in(path: Path) -> dict[str, Any]:
    return (
        dict(record.get("Settings", {}))
        if (record := read_run_record(path))
        else read_document(path)
    )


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
        Values by dotted key, such as ``{"tracking.streamlines": 1000}``. None changes nothing.
    """
    content: dict[str, Any] = {}
    if config is not None:
        path = locate(config, "presets", "preset")
        content = _anchored(validate(Settings, _settings_in(path), path), path.parent).model_dump()
    for key, value in (overrides or {}).items():
        if value is not None:
            section, _, name = key.rpartition(".")
            (content.setdefault(section, {}) if section else content)[name] = value
    return _anchored(validate(Settings, content, "The command line"), Path())


def _anchored(settings: Settings, folder: Path) -> Settings:
    """The same settings, with every relative path made absolute from `folder`."""
    content = settings.model_dump()
    anatomy = content["anatomy"]
    places: list[tuple[dict[str, Any], str, dict[str, Path]]] = []
    places += [(anatomy, "template", {}), (anatomy, "labels", {})]
    places += [(atlas, key, {}) for atlas in anatomy["atlases"] for key in atlas]
    for section, key, built_in in [
        *places,
        (anatomy, "label_names", bundled("anatomy/names")),
        (content["masking"], "zones", bundled("anatomy/schemes")),
    ]:
        if section[key] and section[key] not in built_in:
            section[key] = str(folder.absolute() / Path(section[key]).expanduser())
    return Settings.model_validate(content)
