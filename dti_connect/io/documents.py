"""Read and validate config files and zone schemes, with messages that say what to correct."""

import difflib
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from ..errors import InputError, MissingFileError
from .files import exists_or_is_link
from .text import read_mapping

Model = TypeVar("Model", bound=BaseModel)

FORMAT_VERSION = 1
_MOST_CHOICES_LISTED = 30


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the choice nearest to `word`, or else lists the choices."""
    by_last_part = {choice.rpartition(".")[2].lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_last_part, n=1)
    if nearest:
        return f"Did you mean {by_last_part[nearest[0]]!r}?"
    names = sorted(by_last_part.values())
    ending = ", ..." if len(names) > _MOST_CHOICES_LISTED else "."
    return f"Choose from {', '.join(names[:_MOST_CHOICES_LISTED])}{ending}"


def _dotted_keys(model: type[BaseModel], prefix: str = "") -> list[str]:
    """Return the dotted key of every field of a model, and of the models nested in it."""
    keys = []
    for name, field in model.model_fields.items():
        keys.append(prefix + name)
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                keys += _dotted_keys(kind, f"{prefix}{name}.")
    return keys


def validate(model: type[Model], content: Mapping[str, Any], source: object) -> Model:
    """Build a pydantic model from `content`, or raise an InputError that explains one mistake.

    `source` is the file or other origin of the content, with which the message starts.
    """
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # An unknown key is reported first, since a misspelling often causes the other errors.
        problem = min(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
    key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in problem["loc"])
    if problem["type"] == "extra_forbidden":
        # Of keys with the same name the last is suggested, so the user's section is put last.
        keys = sorted(_dotted_keys(model), key=lambda k: k.startswith(f"{problem['loc'][0]}."))
        advice = did_you_mean(str(problem["loc"][-1]), keys)
        raise InputError(f"{source}: unknown key {key!r}. {advice}")
    if problem["type"] == "missing":
        raise InputError(f"{source}: the key {key!r} is missing. Add it.")
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "It should")
    if problem["type"] == "value_error":
        raise InputError(f"{source}: {message}")
    raise InputError(f"{source}: {key} is {problem['input']!r}. {message}.")


@cache
def bundled(folder: str) -> dict[str, Path]:
    """Return the paths of the TOML files that ship in a folder of the package, by their stems."""
    root = Path(str(resources.files("dti_connect"))) / folder
    return {path.stem: path for path in sorted(root.glob("*.toml"))}


def locate(name_or_path: str | Path, folder: str, kind: str) -> Path:
    """Return the built-in file of this name, or else the user's file at this path.

    `folder` is where the built-in files are, and `kind` is what a message calls them.
    """
    choices = bundled(folder)
    path = choices.get(str(name_or_path), Path(name_or_path))
    if not exists_or_is_link(path):
        raise MissingFileError(
            f"{name_or_path} is neither a file nor a built-in {kind}. "
            f"{did_you_mean(path.name, choices)}"
        )
    return path


def read_document(path: Path) -> dict[str, Any]:
    """Read a TOML or JSON file, and check and remove its ``format_version`` (1 if absent)."""
    content = read_mapping(path)
    version = content.pop("format_version", 1)
    if version != FORMAT_VERSION:
        is_newer = isinstance(version, int | float) and version > FORMAT_VERSION
        cure = "Upgrade dti-connect." if is_newer else f"Write the number {FORMAT_VERSION} there."
        raise InputError(
            f"{path} has format_version {version!r}, and this release reads {FORMAT_VERSION}. "
            f"{cure}"
        )
    return content
