"""Write a cohort's atlas as BIDS lays one out, and find one again."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._version import __version__
from ..cohort.atlas import build_atlas, by_person
from ..cohort.lookup import AtlasMaps
from ..cohort.stack import Stack
from ..errors import InputError, MissingFileError
from ..io.files import write_json
from ..io.images import Image
from ..io.nifti import load_labels, read_volumes, save_patch
from ..io.tables import read_table, write_table
from ..io.text import read_record
from .naming import entities_of
from .results import Result

FORMAT, FORMAT_VERSION = "dti-connect atlas", 1


def write_atlas(
    results: Sequence[Result], stack: Stack, name: str, threshold: float, folder: Path
) -> list[Path]:
    """Build the atlas of `results`, whose maps are in `stack`, and write it under `folder`."""
    people = sorted({result.participant for result in results})
    atlas = build_atlas(by_person(stack, [result.participant for result in results]), threshold)
    scheme, space = results[0].scheme, results[0].template_space
    stem = folder / f"tpl-{space}/anat/tpl-{space}_atlas-{name}_seg-{scheme.name}"
    images: dict[str, NDArray[np.number]] = {
        "dseg": atlas.labels,
        "probseg": atlas.frequency,
        "desc-mean_probseg": atlas.mean,
        "agreement": atlas.agreement,
    }
    label_map = {"LabelMap": [row["name"] for row in scheme.parcels()]}
    sidecars = {
        "probseg": label_map
        | {"Description": f"Share of people whose proportion exceeds {threshold:g}."},
        "desc-mean_probseg": label_map | {"Description": "Mean proportion."},
        "agreement": {
            "Description": f"How many of the {len(people)} people give the atlas's label."
        },
        "dseg": {
            "Format": FORMAT,
            "FormatVersion": FORMAT_VERSION,
            "SoftwareVersion": __version__,
            "Threshold": threshold,
            "Participants": people,
            "Settings": results[0].record["Settings"],
        },
    }
    description = {
        "Name": f"Connectivity parcels: {name}",
        "License": "Not stated. It derives from the source dataset and the template, under their "
        "terms.",
        "SampleSize": len(people),
    }
    return [
        *(
            save_patch(stack.image(values), stack.grid, f"{stem}_{key}.nii.gz")
            for key, values in images.items()
        ),
        write_table(f"{stem}_dseg.tsv", scheme.parcels()),
        *(write_json(f"{stem}_{key}.json", content) for key, content in sidecars.items()),
        write_json(folder / f"atlas-{name}_description.json", description),
    ]


def read_atlas(path: Path, name: str | None = None, scheme: str | None = None) -> AtlasMaps:
    """Read an atlas from the output folder of a group run, or from one of its images."""
    if path.is_file():
        name, scheme = (entities_of(path).get(key) for key in ("atlas", "seg"))
    folder, pattern = (path.parent, "") if path.is_file() else (path, "tpl-*/anat/")
    every = sorted(folder.glob(f"{pattern}tpl-*_atlas-*_seg-*_dseg.json"))
    if not every:
        raise MissingFileError(f"{path} holds no atlas. Give the output folder of a group run.")
    found = [
        p
        for p in every
        if name in (None, entities_of(p)["atlas"]) and scheme in (None, entities_of(p)["seg"])
    ]
    found = [p for p in found if entities_of(p)["atlas"] == "cohort"] or found
    if len(found) != 1:
        options = (
            f"--atlas-name {entities_of(p)['atlas']} --zones {entities_of(p)['seg']}" for p in every
        )
        raise InputError(
            f"{path} does not hold exactly one such atlas. Choose from: {'; '.join(options)}."
        )
    read_record(found[0], FORMAT, FORMAT_VERSION)
    stem = str(found[0]).removesuffix("_dseg.json")
    labels = load_labels(f"{stem}_dseg.nii.gz")
    if not labels.data.any():
        raise InputError(
            f"{stem}_dseg.nii.gz has no labelled voxel. Look at the participants' results."
        )
    boxes = [
        volume.cropped(labels.data > 0, 10) for volume in read_volumes(f"{stem}_probseg.nii.gz")
    ]
    return AtlasMaps(
        labels.cropped(labels.data > 0, 10),
        Image(np.stack([box.data for box in boxes], axis=-1), boxes[0].affine),
        read_table(f"{stem}_dseg.tsv", ["index", "name", "zone"]),
    )
