"""Check and describe the output folder, which is a BIDS derivatives dataset."""

from pathlib import Path

from .._version import __version__
from ..errors import InputError
from ..io.files import PathLike, require_writable_folder, write_json, write_text
from ..io.text import read_mapping
from .outputs import unknown_to_bids


def check_output_folder(out_dir: PathLike, inputs: list[Path]) -> None:
    """Raise an error if writing to `out_dir` would alter an input dataset or any other dataset.

    A folder under an input dataset's ``derivatives/`` is allowed.
    """
    out_dir = require_writable_folder(out_dir)
    for root in (path.resolve() for path in inputs):
        if not out_dir.resolve().is_relative_to(root):
            continue
        if out_dir.resolve().relative_to(root).parts[:1] != ("derivatives",):
            raise InputError(
                f"{out_dir} lies in the input dataset, which is never modified. Choose another "
                f"folder, such as {root / 'derivatives' / 'dti-connect'}."
            )
    description = out_dir / "dataset_description.json"
    if description.exists() and "dti-connect" not in str(read_mapping(description).get("Name")):
        raise InputError(
            f"{out_dir} holds another dataset. Choose a new or empty folder for the results."
        )


def describe_dataset(out_dir: PathLike) -> None:
    """Write the output folder's ``dataset_description.json`` and ``.bidsignore``."""
    write_json(
        Path(out_dir) / "dataset_description.json",
        {
            "Name": "dti-connect connectivity parcels",
            "BIDSVersion": "1.11.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "dti-connect", "Version": __version__}],
        },
    )
    write_text(Path(out_dir) / ".bidsignore", "\n".join(unknown_to_bids()) + "\n")
