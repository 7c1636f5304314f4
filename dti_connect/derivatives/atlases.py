"""Write a cohort's atlas as BIDS lays one out, and find one again."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._version import __version__
from ..cohort.atlas import build_atlas, by_person
from ..cohort.lookup import AtlasMaps
from ..cohort.stack import Stack
from ..errors import InputError, MissingFileError
from ..io.files import write_json
from ..io.naming import entities_of
from ..io.nifti import load_labels, read_volumes, save_patch
from ..io.tables import read_table, write_table
from ..io.text import read_record
from ..space.images import Image
from .outputs import OF_ATLAS, atlas_file, beside
from .results import Result

FORMAT, FORMAT_VERSION = "dti-connect atlas", 1


def write_atlas(
    results: Sequence[Result], stack: Stack, name: str, threshold: float, folder: Path
) -> list[Path]:
    """Build the atlas of `results`, whose maps are in `stack`, and write it under `folder`."""
    people = sorted({result.participant for result in results})
    atlas = build_atlas(by_person(stack, [result.participant for result in results]), threshold)
    scheme, space = results[0].scheme, results[0].template_space
    paths = {port: folder / atlas_file(port, space, name, scheme.name) for port in OF_ATLAS}
    label_map = {"LabelMap": [row["name"] for row in scheme.parcels()]}
    sidecars = {
        "frequency": label_map
        | {"Description": f"Share of people whose proportion exceeds {threshold:g}."},
        "mean": label_map | {"Description": "Mean proportion."},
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
    images = vars(atlas) | {"dseg": atlas.labels}
    return [
        *(save_patch(stack.image(images[port]), stack.grid, paths[port]) for port in paths),
        write_table(beside(paths["dseg"], ".tsv"), scheme.parcels()),
        *(write_json(beside(paths[port], ".json"), sidecars[port]) for port in paths),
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
    stem = str(found[0]).removesuffix("dseg.json")
    dseg, frequency = (stem + OF_ATLAS[port].pattern for port in ("dseg", "frequency"))
    labels = load_labels(dseg)
    if not labels.data.any():
        raise InputError(f"{dseg} has no labelled voxel. Look at the participants' results.")
    boxes = [volume.cropped(labels.data > 0, 10) for volume in read_volumes(frequency)]
    return AtlasMaps(
        labels.cropped(labels.data > 0, 10),
        Image(np.stack([box.data for box in boxes], axis=-1), boxes[0].affine),
        read_table(beside(dseg, ".tsv"), ["index", "name", "zone"]),
    )
