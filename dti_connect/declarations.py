"""How a setting is declared. Its flag, its help and its row of the manual all come from that."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field
from pydantic.fields import FieldInfo


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def changed(self, **values: Any) -> Self:
        return self.model_copy(update=values)


@dataclass(frozen=True)
class Usage:
    flag: str | Mapping[str, str]
    """Such as ``--denoise VOXELS``; or a flag for each value; or empty, for config files only."""
    unset: str = "none"
    """What a default of None stands for."""
    file: bool = False
    """It names a file, which a config gives from its own folder, and whose checksum is kept."""
    bundled: str = ""
    """The package's folder of the files that it may give by name alone."""
    pools: bool = False
    """Results that differ in it still mean the same, and may be pooled."""


def setting(default: Any, flag: str | Mapping[str, str], meaning: str, **options: Any) -> Any:
    """`options` are fields of `Usage`, and Pydantic's limits, such as ``ge``."""
    usage = {name: options.pop(name) for name in Usage.__annotations__ if name in options}
    field = Field(default, description=meaning, **options)
    field.metadata.append(Usage(flag, **usage))
    return field


def declared(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, FieldInfo, Usage]]:
    """Each setting of a model and of its sections, with its dotted key."""
    for name, field in model.model_fields.items():
        usage = next((item for item in field.metadata if isinstance(item, Usage)), None)
        if usage:
            yield prefix + name, field, usage
        elif isinstance(field.annotation, type):
            yield from declared(field.annotation, f"{prefix}{name}.")


def default_in_words(field: FieldInfo, usage: Usage) -> str:
    if field.default in (None, ()):
        return usage.unset
    values = field.default if isinstance(field.default, tuple) else [field.default]
    return " ".join(f"{value:g}" if isinstance(value, float) else str(value) for value in values)
