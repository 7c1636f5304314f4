"""Write the output folder, a BIDS derivatives dataset."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .._version import __version__
from ..errors import InputError
from ..io.files import (
    PathLike,
    copy_file,
    files_listed_in,
    require_writable_folder,
    write_json,
    write_text,
)
from ..io.text import read_mapping

FORMAT, FORMAT_VERSION = "dti-connect parcels", 1
GROUP_FORMAT, GROUP_FORMAT_VERSION = "dti-connect group", 1

# Names that BIDS has only in draft, and tables that it does not know.
_NOT_YET_BIDS = (
    "*_xfm.*",
    "*_dwimap.*",
    "*_stats.*",
    "*_reach.*",
    "*_certainty.*",
    "*_connected.*",
    "*_paths.*",
    "*_matrix.*",
    "*_motion.*",
    "*_agreement.*",
    "/*.html",
    "/colours",
    "/group",
    "/logs",
)


def check_output_folder(out_dir: PathLike, inputs: list[Path]) -> None:
    """Refuse a folder in which the results would overwrite or litter another dataset."""
    out_dir = require_writable_folder(out_dir)
    for root in (path.resolve() for path in inputs):
        inside = out_dir.resolve().is_relative_to(root)
        if inside and out_dir.resolve().relative_to(root).parts[:1] != ("derivatives",):
            raise InputError(
                f"{out_dir} lies in the input dataset, which is never modified. Choose another "
                f"folder, such as {root / 'derivatives' / 'dti-connect'}."
            )
    description = out_dir / "dataset_description.json"
    if description.exists() and "dti-connect" not in str(read_mapping(description).get("Name")):
        raise InputError(
            f"{out_dir} holds another dataset. Choose a folder of its own for the results."
        )


def describe_dataset(out_dir: PathLike) -> None:
    write_json(
        Path(out_dir) / "dataset_description.json",
        {
            "Name": "dti-connect connectivity parcels",
            "BIDSVersion": "1.11.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "dti-connect", "Version": __version__}],
        },
    )
    write_text(Path(out_dir) / ".bidsignore", "\n".join(_NOT_YET_BIDS) + "\n")


def publish(
    out_dir: PathLike,
    files: Mapping[str, PathLike | None],
    sidecars: Mapping[str, Mapping[str, Any]],
) -> list[Path]:
    """Copy files to their names under `out_dir`, and then write the JSON sidecars in order.

    A name with no file is removed. Old sidecars go first, so a result that has its last
    sidecar is complete and of one run.
    """
    out_dir = Path(out_dir)
    for name in [*reversed(list(sidecars)), *(name for name in files if not files[name])]:
        (out_dir / name).unlink(missing_ok=True)
    return [
        *(copy_file(source, out_dir / name) for name, source in files.items() if source),
        *(write_json(out_dir / name, content) for name, content in sidecars.items()),
    ]


def publish_group(
    out_dir: Path, scheme: str, files: Sequence[Path], provenance: Mapping[str, Any]
) -> list[Path]:
    """Publish a group run, and remove what only the scheme's earlier run wrote."""
    depth = {"group": 2, "anat": 3}
    names: dict[str, Path | None] = {
        "/".join(f.parts[-depth.get(f.parent.name, 1) :]): f for f in files
    }
    record = f"group/seg-{scheme}_group.json"
    content = {
        "Format": GROUP_FORMAT,
        "FormatVersion": GROUP_FORMAT_VERSION,
        **provenance,
        "Files": list(names),
    }
    others = {
        name
        for path in out_dir.glob("group/*_group.json")
        if path != out_dir / record
        for name in files_listed_in(path)
    }
    for name in set(files_listed_in(out_dir / record)) - others:
        if (out_dir / name).resolve().is_relative_to(out_dir.resolve()):
            names.setdefault(name, None)
    return publish(out_dir, names, {record: content})
