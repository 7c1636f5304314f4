"""Find masks as probtrackx2 takes them (in text lists, or with no extension), and label names."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..errors import InputError, MissingFileError, warn
from .files import exists_or_is_link
from .nifti import is_image_name, stem_of
from .tables import read_table
from .text import read_text

_SURFACE_EXTENSIONS = (".gii", ".asc", ".label", ".vtk")
_LONGEST_PATH_BYTES = 1000
_LONGEST_NAME_BYTES = 240
_NUMBER = re.compile(r"[-+\u2212]?[\d.]+([eE][-+]?\d+)?")


def image_named(name: str | Path) -> Path | None:
    """Return the image that a name refers to, trying .nii.gz and .nii as FSL does, or None."""
    if str(name).lower().endswith(_SURFACE_EXTENSIONS):
        raise InputError(
            f"{name} is a surface, and only volumes are read. Convert it with FSL's surf2volume."
        )
    if is_image_name(name) and exists_or_is_link(name):
        return Path(name)
    stem = re.sub(r"\.nii(\.gz)?$", "", str(name))
    candidates = (Path(stem + extension) for extension in (".nii.gz", ".nii"))
    return next(filter(exists_or_is_link, candidates), None)


def _content_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the number and the text of each line that is neither empty nor a comment."""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        content = line.strip(" \t,;")
        if content and not content.startswith("#"):
            yield number, content


def _find_listed_image(entry: str, list_file: Path) -> Path | None:
    """Find a list's entry from the current folder, as FSL does, or else from the list's folder."""
    path = Path(os.path.expandvars(entry.strip("\"'"))).expanduser()
    if (
        not path.name
        or len(str(path).encode()) > _LONGEST_PATH_BYTES
        or len(path.name.encode()) > _LONGEST_NAME_BYTES
    ):
        return None
    in_current_folder = image_named(path)
    beside_list = image_named(list_file.parent / path)
    if in_current_folder and beside_list and in_current_folder.resolve() != beside_list.resolve():
        warn(
            f"{list_file}: {entry} is taken from the current folder, although an image of that "
            "name is also beside the list. Give its full path to choose."
        )
    return in_current_folder or beside_list


def read_mask_list(source: Path) -> list[Path]:
    """Return the masks that a text file lists, one on each line or separated by spaces."""
    paths = []
    for number, line in _content_lines(source):
        if path := _find_listed_image(line, source):  # the whole line first: it may hold spaces
            paths.append(path)
            continue
        for word in line.split():
            path = _find_listed_image(word, source)
            if not path:
                raise MissingFileError(
                    f"{source}, line {number}: there is no image {line[:200]!r}, from the current "
                    "folder or from the list's. Each line must name a mask."
                )
            paths.append(path)
    if not paths:
        raise InputError(f"{source} lists no mask. Put the name of one on each line.")
    return paths


def _is_line_of_coordinates(line: str) -> bool:
    """Return whether a line has three numbers, is just two numbers, or is a header with x and y."""
    words = re.split(r"[\s,;\"]+", line)
    n_numbers = sum(bool(_NUMBER.fullmatch(word)) for word in words)
    n_needed = 3 if len(words) >= 3 else 2
    return n_numbers >= n_needed or {"x", "y"} <= set(map(str.lower, words))


def holds_coordinates(path: Path) -> bool:
    """Return whether a file is a table of coordinates, rather than a mask or a list of masks."""
    if is_image_name(path) or (image_named(path) and not path.is_file()):
        return False
    return any(_is_line_of_coordinates(line) for _, line in _content_lines(path))


def expand_masks(given: Sequence[Path]) -> list[tuple[Path, bool]]:
    """Expand masks and lists of masks into image paths, each with whether it came from a list."""
    masks: list[tuple[Path, bool]] = []
    for path in given:
        if is_image_name(path):
            masks.append((path, False))
        elif (image := image_named(path)) and not path.is_file():
            masks.append((image, False))
        else:
            masks += [(listed, True) for listed in read_mask_list(path)]
    return masks


def read_label_names(path: Path) -> dict[int, str]:
    """Read the name of each value of a label image.

    The file is a table with the columns ``index`` and ``name``, or a lookup table whose lines each
    have a value and then a name.
    """
    lines = [line for _, line in _content_lines(path)]
    if any({"index", "name"} <= set(re.findall(r"\w+", line.lower())) for line in lines[:20]):
        rows = read_table(path, ["index", "name"], allow_short_rows=True)
        pairs = [(row["index"], row["name"]) for row in rows]
    else:
        pairs = list(map(_value_and_name, lines))
    names: dict[int, str] = {}
    for index, name in pairs:
        value = re.sub(r"[.,]0*$", "", index)
        if not (re.fullmatch(r"-?[0-9]{1,9}", value) and name) or int(value) in names:
            raise InputError(
                f"{path}: cannot use the label {index[:40]!r} with the name {name[:40]!r}. Each "
                "line needs a whole number that no other line has, and then a name."
            )
        names[int(value)] = name
    if not names:
        raise InputError(f"{path} names no label. Put a value and its name on each line.")
    return names


def _value_and_name(line: str) -> tuple[str, str]:
    """Return the label value and the name in a line of a lookup table, without the colour.

    FreeSurfer puts the colour after the name. ITK-SNAP and FSLeyes put it before.
    """
    value, *words = re.split(r"[\s,;]+", line)
    for side in (0, -1):
        colour = words[:3] if side == 0 else words[-3:]
        if len(words) > 3 and all(re.fullmatch(r"[\d.]+", word) for word in colour):
            while len(words) > 1 and re.fullmatch(r"[\d.]+", words[side]):
                words.pop(side)
    return value.strip('"'), " ".join(words).strip('"')


def names_beside(image: Path) -> Path | None:
    """Return the BIDS table of label names (.tsv) beside a label image, if there is one."""
    table = image.with_name(f"{stem_of(image)}.tsv")
    return table if exists_or_is_link(table) else None
