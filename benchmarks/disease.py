"""Do the measures see damage, repeat in health, and stay quiet when there is nothing to find?

    python benchmarks/disease.py DATA WORK [--only lesion deviations repeats series cohort]

DATA holds the real datasets. What is in WORK already is not computed again.
"""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import run_parts

import dti_connect as dc
from dti_connect.cohort.measures import DEFAULT_MEASURES, MEASURES
from dti_connect.derivatives.results import find_results
from dti_connect.io.gradients import write_bvals_bvecs
from dti_connect.io.itk import read_affine, read_warp
from dti_connect.simulate.cohort import CohortDesign, simulate_cohort
from dti_connect.space.images import apply_affine

UNDER_THE_MOTOR_STRIP = np.array([[-26.0, -21, 34]])
CONTROL_DATASETS = (
    "canon_reversed",
    "philips_3mm",
    "philips_t1",
    "siemens_2mm",
    "siemens_fieldmap",
    "siemens_positions",
    "siemens_sagittal",
)
SHOWN = ["volume_mm3", "connection", "path_fa"]


def results_of(bids: Path, out: Path) -> list:
    if not find_results(out):
        dc.run_participants(bids, out)
    return find_results(out)


def stats_of(result) -> pd.DataFrame:
    return pd.read_csv(result.file("stats"), sep="\t", index_col="name")


def group_table(out: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(out / f"group/seg-behrens7_{name}.tsv", sep="\t")


def with_lesion(data: Path, healthy, radius_mm: float, bids: Path) -> Path:
    """Write a real scan in which a ball under the motor cortex has lost its anisotropy."""
    scan = dc.load_scan(data / f"siemens_repeats/sub-01/dwi/{healthy.name}_dwi.nii.gz")
    in_person = read_warp(healthy.file("to_template"))(UNDER_THE_MOTOR_STRIP)
    centre = apply_affine(read_affine(healthy.file("transform")), in_person)[0]
    ball = np.linalg.norm(scan.image.grid.points() - centre, axis=-1) < radius_mm
    signal = scan.image.data[ball]
    weighted = ~scan.gradients.unweighted
    noise = np.random.default_rng(0).normal(1, 0.1, signal[:, weighted].shape)
    signal[:, weighted] = 0.85 * signal[:, weighted].mean(axis=1, keepdims=True) * noise
    scan.image.data[ball] = signal
    stem = bids / "sub-01/dwi/sub-01_dwi"
    dc.save_image(scan.image, f"{stem}.nii.gz")
    write_bvals_bvecs(scan.gradients, f"{stem}.bval", f"{stem}.bvec", scan.image.affine)
    return bids


def lesion(data: Path, work: Path) -> None:
    healthy = results_of(data / "siemens_repeats", work / "repeats")[0]
    changes = {}
    for radius in (4, 8, 12, 16):
        bids = with_lesion(data, healthy, radius, work / f"lesion{radius}_bids")
        [damaged] = results_of(bids, work / f"lesion{radius}")
        changes[radius] = 100 * (stats_of(damaged)[SHOWN] / stats_of(healthy)[SHOWN] - 1)
    print("Per cent change, by the lesion's radius in mm:")
    print(pd.concat(changes, axis=1).swaplevel(axis=1)[SHOWN].round().to_string())


def copy_result(result, source: Path, cohort: Path, participant: str) -> None:
    """Put a result into another output folder, under another participant's name."""
    for name in {*result.record["Files"], str(result.sidecar.relative_to(source))}:
        copy = cohort / name.replace(result.participant, participant)
        copy.parent.mkdir(parents=True, exist_ok=True)
        if copy.suffix == ".json":
            copy.write_text((source / name).read_text().replace(result.participant, participant))
        else:
            shutil.copyfile(source / name, copy)


def deviations(data: Path, work: Path) -> None:
    """One real scan, with and without a lesion, against healthy scans from seven other datasets."""
    healthy = results_of(data / "siemens_repeats", work / "repeats")[0]
    [damaged] = results_of(
        with_lesion(data, healthy, 12, work / "lesion12_bids"), work / "lesion12"
    )
    out = work / "deviations"
    copy_result(healthy, work / "repeats", out, "sub-healthy")
    copy_result(damaged, work / "lesion12", out, "sub-lesion")
    groups = {"sub-healthy": "case", "sub-lesion": "case"}
    for name in CONTROL_DATASETS:
        participant = f"sub-{name.replace('_', '')}"
        copy_result(results_of(data / name, work / name)[-1], work / name, out, participant)
        groups[participant] = "control"
    (bids := work / "deviations_bids").mkdir(exist_ok=True)
    table = pd.Series(groups, name="group").rename_axis("participant_id")
    table.to_csv(bids / "participants.tsv", sep="\t")
    dc.run_group(bids, out, deviations="group")
    found = group_table(out, "deviations").dropna(subset="p").sort_values("p")
    shown = ["participant_id", "name", "measure", "value", "expected", "z", "p", "p_corrected"]
    shown.append("p_corrected_within_measure")
    print(found[found.group == "case"].groupby("participant_id").head(6)[shown].to_string())
    of_controls = found[found.group == "control"]
    print(f"{(of_controls.p < 0.05).mean():.1%} of the controls' deviations have p < 0.05.")
    print(of_controls[of_controls.p_corrected < 0.05][shown].to_string())


def repeats(data: Path, work: Path) -> None:
    results_of(data / "siemens_repeats", work / "repeats")
    dc.run_group(data / "siemens_repeats", work / "repeats")
    table = group_table(work / "repeats", "icc").rename(columns={"cv": "volume_mm3_cv"})
    variation = 100 * table[[f"{name}_cv" for name in MEASURES]].dropna(axis=1, how="all")
    print("Coefficient of variation over three scans, per cent, of the 14 parcels:")
    print(variation.agg(["median", "max"]).T.round(1))


def series(_: Path, work: Path) -> None:
    """One simulated person with a growing lesion of the left motor pathway."""
    rows = {}
    for severity in (0, 0.2, 0.4, 0.6, 0.8, 1):
        damage = {"patients": 1, "damage": "lesion", "severity": severity} if severity else {}
        if not (bids := work / f"series{severity}_bids").exists():
            simulate_cohort(bids, CohortDesign(people=1, rescanned=0, without_t1w=1, **damage))
        [result] = results_of(bids, work / f"series{severity}")
        rows[severity] = stats_of(result).loc["L_motor", SHOWN]
    print("L_motor, by severity:", pd.DataFrame(rows).T, sep="\n")


def cohort(_: Path, work: Path) -> None:
    """Twelve simulated patients with a weakened left motor pathway, and twelve controls."""
    if not (bids := work / "cohort_bids").exists():
        simulate_cohort(bids, CohortDesign(people=24, patients=12, rescanned=0))
    results_of(bids, work / "cohort")
    dc.run_group(bids, work / "cohort", compare="group")
    table = group_table(work / "cohort", "comparison").sort_values("p_corrected", kind="stable")
    print(table[["name", "measure", "reference_mean", "effect", "p_corrected"]].head(12))

    wide = group_table(work / "cohort", "wide")
    measures = [f"{parcel}_{m}" for m in DEFAULT_MEASURES for parcel in table.name.unique()]
    rng = np.random.default_rng(0)
    alarms = 0
    for seed in range(200):
        relabelled = wide.assign(group=rng.permutation(wide.group))
        found = dc.compare_groups(
            relabelled, "group", measures=measures, permutations=1000, random_seed=seed
        )
        alarms += found.p_corrected.min() < 0.05
    print(f"{alarms} of 200 relabellings give any corrected p under 0.05.")


def main() -> None:
    warnings.simplefilter("ignore", dc.DataWarning)
    run_parts(__doc__, lesion, deviations, repeats, series, cohort)


if __name__ == "__main__":
    main()
