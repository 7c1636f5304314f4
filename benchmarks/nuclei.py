"""Score parcels against the THOMAS atlas of nuclei, and see that they agree between scanners.

    python benchmarks/nuclei.py DATA WORK THOMAS [--config FILE|PRESET ...] [--parts]

DATA and WORK are as for parcels.py. THOMAS holds space-MNI152NLin6Asym_dseg.nii.gz and labels.tsv,
whose names are such as MD_L. Every configuration gets the targets of behrens7.
"""

import argparse
from pathlib import Path

import numpy as np
from parcels import BRIEF, Subject, overlap_of, real_subject, segment, volumes

import dti_connect as dc
from dti_connect.anatomy.default_atlas import template_file
from dti_connect.anatomy.zones import load_scheme
from dti_connect.cli.terminal import print_table
from dti_connect.io.nifti import inspect_volume, load_labels
from dti_connect.io.tables import read_table
from dti_connect.parcellation.parcels import Parcels, warp_parcels
from dti_connect.space.resampling import resample, values_at

TARGETS_OF_NUCLEI = {
    ("MD", "VA"): ("prefrontal",),
    ("VLa",): ("premotor", "prefrontal"),
    ("VLp",): ("motor", "premotor"),
    ("VPl",): ("somatosensory",),
    ("Pul",): ("parietal", "occipital", "temporal"),
    ("LGN",): ("occipital",),
}
SCORED = ("philips_t1", "siemens_2mm", "siemens_repeats")
HELD_OUT = ("siemens_sagittal", "canon_reversed")
PARTS = {
    "no geniculates": {"masking.geniculates": False},
    "limbic routes": {"masking.block_limbic_routes": False},
    "paper's border": {"masking.premotor_border_mm": 5},
    "with detours": {"segmentation.discount_detours": False},
}


def read_nuclei(folder: Path) -> dict[tuple[str, ...], np.ndarray]:
    """Return the points (mm) of the voxels of each group of nuclei, in both hemispheres."""
    atlas = load_labels(folder / "space-MNI152NLin6Asym_dseg.nii.gz")
    rows = read_table(folder / "labels.tsv", ["index", "name"])
    values = {
        group: [int(row["index"]) for row in rows if row["name"][:-2] in group]
        for group in TARGETS_OF_NUCLEI
    }
    return {g: atlas.with_data(np.isin(atlas.data, v)).true_points() for g, v in values.items()}


def in_template(subject: Subject, parcels: Parcels) -> dc.Image:
    """Return the label image of the parcels in template space."""
    return warp_parcels(parcels, inspect_volume(template_file()), *subject.warps).labels


def shares_in_place(labels: dc.Image, nuclei: dict) -> list[float]:
    """Return the share of each group of nuclei that is labelled with an expected target."""
    target_of_label = np.array(["", *(row["zone"] for row in load_scheme("behrens7").parcels())])
    return [
        np.isin(
            target_of_label[values_at(labels, points, order=0)], TARGETS_OF_NUCLEI[group]
        ).mean()
        for group, points in nuclei.items()
    ]


def seed_volume_mm3(parcels: Parcels) -> float:
    """Return the volume of both seeds together."""
    return parcels.seeds.data.sum() * parcels.seeds.grid.voxel_volume


def score_thalamus(subjects: dict[str, Subject], settings: dc.Settings, nuclei: dict) -> dict:
    """Score one configuration by its agreement with the nuclei, and with and without a T1w."""
    results = {name: segment(subject, settings) for name, subject in subjects.items()}
    warped = {name: [in_template(subjects[name], p) for p in results[name]] for name in results}
    shares = {
        name: np.mean([shares_in_place(labels, nuclei) for labels in warped[name]], axis=0)
        for name in (*SCORED, *HELD_OUT)
    }
    scores = {
        ", ".join(group): "/".join(f"{shares[name][n]:.2f}" for name in SCORED)
        for n, group in enumerate(nuclei)
    }
    scores["score"] = "/".join(f"{shares[name].mean():.2f}" for name in SCORED)
    scores["mean score"] = f"{np.mean([shares[name] for name in SCORED]):.3f}"
    scores["held out"] = "/".join(f"{shares[name].mean():.2f}" for name in HELD_OUT)
    sizes = [np.sum([volumes(p) for p in results[name]], axis=(0, 1)) for name in SCORED]
    scores["temporal, %"] = "/".join(f"{100 * size[-1] / size.sum():.0f}" for size in sizes)
    pair = warped["philips_t1"][0], warped["no_t1w"][0]
    grid = pair[0].grid.covering(pair[1].grid.corners())
    scores["without T1w: TAO"] = overlap_of([resample(labels, grid, 0) for labels in pair], 14)
    with_t1w = seed_volume_mm3(results["philips_t1"][0])
    without = seed_volume_mm3(results["no_t1w"][0])
    return scores | {"without T1w: seed volume": f"{without / with_t1w - 1:+.1%}"}


def describe_striatum(subjects: dict[str, Subject]) -> None:
    """Print the MNI centres of the striatal parcels, and their test-retest overlap."""
    settings = dc.load_settings(None, {"masking.zones": "striatum"})
    rows = []
    parcels = load_scheme("striatum").parcels()
    for name in SCORED:
        results = segment(subjects[name], settings)
        labels = in_template(subjects[name], results[0])
        centres = []
        for parcel in parcels:
            centre = labels.with_data(labels.data == parcel["index"]).true_points().mean(axis=0)
            centres.append(" ".join(f"{mm:.0f}" for mm in centre))
        test_retest = (
            overlap_of([p.labels for p in results], len(parcels)) if len(results) > 1 else ""
        )
        rows.append([name, *centres, test_retest])
    print_table(["centres", *(parcel["name"] for parcel in parcels), "TAO"], rows)


def main() -> None:
    """Print the thalamic scores of each configuration, and then the striatal parcels."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for name in ("data", "work", "thomas"):
        parser.add_argument(name, type=Path, metavar=name.upper())
    parser.add_argument(
        "--config", nargs="+", default=[], help="further config files or presets to score"
    )
    parser.add_argument(
        "--parts", action="store_true", help="also score the default with each of its parts off"
    )
    arguments = parser.parse_args()
    data = arguments.data
    work = arguments.work
    nuclei = read_nuclei(arguments.thomas)

    subjects = {name: real_subject(data / name, work / name) for name in (*SCORED, *HELD_OUT)}
    subjects["no_t1w"] = real_subject(data / "philips_t1", work / "no_t1w", "--anatomy", "dwi")
    parts = {"default": {}} | (PARTS if arguments.parts else {})
    configurations = {name: dc.load_settings(None, changes) for name, changes in parts.items()}
    for name in arguments.config:
        configurations[name] = dc.load_settings(name, BRIEF | {"masking.zones": "behrens7"})
    columns = [score_thalamus(subjects, settings, nuclei) for settings in configurations.values()]
    print(f"The scores are for {'/'.join(SCORED)}. The held-out data are {'/'.join(HELD_OUT)}.")
    print_table(["", *configurations], [[key, *(c[key] for c in columns)] for key in columns[0]])
    describe_striatum(subjects)


if __name__ == "__main__":
    main()
