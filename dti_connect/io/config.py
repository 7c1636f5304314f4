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
        content = _anchored(validate(Settings, read_document(path), path), path.parent).model_dump()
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
