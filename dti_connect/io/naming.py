"""Parse and build BIDS file names, and find the sidecars that apply to an image."""

import os
from pathlib import Path

from .files import exists_or_is_link
from .nifti import stem_of
from .text import read_mapping

_NUMBERED_ENTITIES = ("run", "echo", "flip", "inv", "chunk")


def entities_of(path: Path) -> dict[str, str]:
    """Return the BIDS entities of a file name, which are its ``key-value`` parts, in order."""
    parts = (part.partition("-") for part in stem_of(path).split("_"))
    return {key: value for key, dash, value in parts if dash}


def suffix_of(path: Path) -> str:
    """Return the BIDS suffix of a file name, such as ``dwi`` or ``T1w``."""
    return stem_of(path).rpartition("_")[2]


def has_entities_of(path: Path, other: Path) -> bool:
    """Return whether `path` has every BIDS entity of `other`. ``run-01`` equals ``run-1``."""

    def unpadded_entities(name: Path) -> set[tuple[str, str]]:
        return {
            (key, value.lstrip("0") if key in _NUMBERED_ENTITIES else value)
            for key, value in entities_of(name).items()
        }

    return unpadded_entities(path) >= unpadded_entities(other)


def is_from_qsiprep(image: Path) -> bool:
    """Return whether QSIPrep wrote an image, by its name or its dataset's name and description."""
    entities = entities_of(image)
    if entities.get("desc") != "preproc":
        return False
    if entities.get("space") == "ACPC":
        return True
    parents = Path(os.path.normpath(image.absolute())).parents
    participant_folders = [folder for folder in parents[1:3] if folder.name.startswith("sub-")]
    if not participant_folders:
        return False
    dataset = participant_folders[0].parent
    evidence = dataset.name
    description_file = dataset / "dataset_description.json"
    if exists_or_is_link(description_file):
        description = read_mapping(description_file)
        if "dti-connect" in str(description.get("GeneratedBy")):
            return False
        keys = ("Name", "GeneratedBy", "PipelineDescription")
        evidence += str([description.get(key) for key in keys])
    return "qsiprep" in evidence.lower()


def name_from(entities: dict[str, str]) -> str:
    """Join BIDS entities into a name, such as ``sub-01_ses-2``."""
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def scan_folder(scan_name: str) -> Path:
    """Return the folder for a scan's derivatives, relative to the output folder."""
    entities = entities_of(Path(scan_name))
    session = [f"ses-{entities['ses']}"] if "ses" in entities else []
    return Path(f"sub-{entities['sub']}", *session, "dwi")


def inherited_files(image: Path, root: Path, extension: str) -> list[Path]:
    """Return the sidecars that apply to an image by BIDS inheritance, the most specific last."""
    image_entities = entities_of(image).items()
    suffix = suffix_of(image)
    folders = [folder for folder in reversed(image.parents) if folder.is_relative_to(root)]
    return [
        path
        for folder in folders
        for path in sorted(folder.glob(f"*{suffix}{extension}"), key=lambda p: len(entities_of(p)))
        if path.stem.rpartition("_")[2] == suffix
        and not path.name.startswith(".")
        and entities_of(path).items() <= image_entities
    ]
