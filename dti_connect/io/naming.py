"""BIDS file names."""

from pathlib import Path

from .nifti import stem_of


def entities_of(path: Path) -> dict[str, str]:
    """The ``key-value`` parts of a file name, in order."""
    parts = (part.partition("-") for part in stem_of(path).split("_"))
    return {key: value for key, dash, value in parts if dash}


def name_from(entities: dict[str, str]) -> str:
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def scan_folder(scan_name: str) -> Path:
    """Where a scan's derivatives go, relative to the output folder."""
    entities = entities_of(Path(scan_name))
    session = [f"ses-{entities['ses']}"] if "ses" in entities else []
    return Path(f"sub-{entities['sub']}", *session, "dwi")


def inherited_files(image: Path, root: Path, extension: str) -> list[Path]:
    """The sidecars that apply to an image by BIDS's inheritance, the most specific last."""
    own, suffix = entities_of(image).items(), stem_of(image).rpartition("_")[2]
    folders = [folder for folder in reversed(image.parents) if folder.is_relative_to(root)]
    return [
        path
        for folder in folders
        for path in sorted(folder.glob(f"*{suffix}{extension}"), key=lambda p: len(entities_of(p)))
        if path.stem.rpartition("_")[2] == suffix
        and not path.name.startswith(".")
        and entities_of(path).items() <= own
    ]
