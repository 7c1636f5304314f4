"""Score configurations by test-retest overlap, anatomical plausibility and a simulated truth.

    python benchmarks/parcels.py DATA WORK [--config FILE|PRESET ...] [--parts]

DATA holds the datasets siemens_repeats, siemens_2mm and philips_t1. The pipeline runs once on
each, in WORK. Each configuration then starts from those corrected scans and registrations, so
settings that act before the denoising are not compared. Simulated participants get true masks.
"""

import argparse
import shutil
import sys
import warnings
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

import dti_connect as dc
from dti_connect.anatomy.default_atlas import default_names
from dti_connect.anatomy.labels import LabelImage
from dti_connect.anatomy.masks import make_masks
from dti_connect.anatomy.tissues import Anatomy
from dti_connect.anatomy.zones import load_scheme
from dti_connect.cli.main import main as run_command
from dti_connect.cli.terminal import print_table
from dti_connect.cohort.overlap import WEIGHTINGS, hard_overlaps
from dti_connect.cohort.stack import Stack
from dti_connect.diffusion.denoising import denoise
from dti_connect.io.gradients import write_bvals_bvecs
from dti_connect.io.itk import read_affine, read_warp
from dti_connect.io.nifti import load_labels, load_volume
from dti_connect.io.scans import Scan
from dti_connect.orientation.fitting import sample_orientations
from dti_connect.orientation.models import uses_collapsed_sampler
from dti_connect.orientation.scan_voxels import ScanVoxels
from dti_connect.parallel import available_cpus
from dti_connect.parcellation.convergence import (
    as_hemisphere_counts,
    first_converged,
    streamlines_per_round,
)
from dti_connect.parcellation.parcels import Parcels, parcellate
from dti_connect.parcellation.uncertainty import estimate_uncertainty
from dti_connect.simulate.bundles import Bundles
from dti_connect.simulate.head import template_head
from dti_connect.simulate.participant import SimulatedParticipant, scanner_grid
from dti_connect.simulate.scoring import dice_by_parcel
from dti_connect.simulate.signal import spiral_gradients
from dti_connect.space.resampling import labels_at, resample, values_at
from dti_connect.space.transforms import Warp
from dti_connect.tracking.connectivity import Tracking

PARTS = {
    "no denoising": {"preparation.denoise_voxels": 0},
    "one draw": {"tracking.draws": 1},
    "half steps": {"tracking.step_mm": 0.5},
    "no blocking": {"masking.block_false_routes": False},
    "with detours": {"segmentation.discount_detours": False},
    "no pooling": {"segmentation.smoothing_mm": 0, "tracking.streamlines": 250},
    "no balancing": {"segmentation.balance_zones": False},
}
BRIEF = {"tracking.streamlines": 250, "fit.burn_in": 200, "fit.samples": 50, "fit.thinning": 10}
"""These changes cut a preset down to about as much computation as the default takes."""


@dataclass(frozen=True, eq=False)
class Subject:
    """One participant's corrected scans and anatomy, from which any configuration can start."""

    anatomy: Anatomy
    labels: LabelImage
    in_template: np.ndarray
    scans: list[tuple[Scan, dc.Image, np.ndarray]]
    """Each scan, with its brain mask and the affine from the anatomical reference to it."""
    truth: dc.Image | None = None
    warps: tuple[Warp, ...] = ()
    """The warps that map points to the template, and back."""


def write_halves(source: Path, dataset: Path) -> None:
    """Write a dataset of one scan and its two halves, which serve as a test and a retest.

    The whole scan comes first by name, and so supplies the anatomical reference of the halves.
    """
    scan = dc.load_scan(source / "sub-01/dwi/sub-01_dwi.nii.gz")
    for name, volumes in (("all", slice(0, 42)), ("half1", slice(0, 21)), ("half2", slice(21, 42))):
        stem = dataset / f"sub-01/dwi/sub-01_acq-{name}_dwi"
        dc.save_image(scan.image.with_data(scan.image.data[..., volumes]), f"{stem}.nii.gz")
        write_bvals_bvecs(
            scan.gradients[volumes], f"{stem}.bval", f"{stem}.bvec", scan.image.affine
        )
    shutil.copy(source / "LICENSE", dataset)


def real_subject(dataset: Path, out: Path, *flags: str) -> Subject:
    """Run the pipeline on a dataset unless that was done, and load its intermediate results."""
    work = out / ".work/participants/sub-01"
    if not (out / "sub-01/anat").exists():
        status = run_command([str(dataset), str(out), "participant", "--streamlines", "20", *flags])
        if status:
            raise SystemExit(1)
    tissues = sorted(work.glob("anatomy/*/*_tissues"))[0]
    anatomy = Anatomy(
        *(load_volume(tissues / f"{n}.nii.gz") for n in ("brain", "grey", "fluid"))
    ).cropped()
    labels = resample(
        load_labels(work / "anatomy/masking_wf/warp_labels/labels.nii.gz"), anatomy.brain.grid, 0
    )
    warps = tuple(
        read_warp(work / f"anatomy/register_to_template/{name}_template.nii.gz")
        for name in ("from", "to")
    )
    scans = [
        (
            dc.load_scan(folder / "dwi.nii"),
            dc.load_mask(folder / "mask.nii.gz"),
            read_affine(
                work / folder.parent.name.removesuffix("_diffusion") / "register_scan/transform.txt"
            ),
        )
        for folder in sorted(work.rglob("prepare_scan"), key=lambda path: path.parent.name)
        if "acq-all" not in folder.parent.name
    ]
    points = warps[0](anatomy.brain.grid.points())
    return Subject(anatomy, LabelImage(labels, default_names()), points, scans, warps=warps)


def simulated_subject(number: int, forward_mm: float = 0.0) -> Subject:
    """Simulate a scan about as poor as the real ones: 20 directions, 2.2 mm and an SNR of 12.

    `forward_mm` moves the thalamic ends of the bundles anteriorly.
    """
    rng = np.random.default_rng(number)
    head = template_head()
    pose = np.eye(4)
    participant = replace(
        SimulatedParticipant.draw(rng),
        bundles=Bundles.draw(np.random.default_rng(number), forward_mm),
    )

    fine = scanner_grid(1.0)
    tissues = values_at(head.tissues, participant.to_template(fine.points(), pose))
    white, grey, csf, _ = np.moveaxis(tissues, -1, 0)
    brain = white + grey + csf > 0.5
    anatomy = Anatomy(*(dc.Image(data, fine.affine) for data in (brain, grey, csf))).cropped()
    points = participant.to_template(anatomy.brain.grid.points(), pose)
    labels = LabelImage(
        anatomy.brain.with_data(labels_at(head.labels.image, points)), head.labels.names
    )

    coarse = scanner_grid(2.2)
    gradients = spiral_gradients(20)
    dwi = np.stack(list(participant.dwi_volumes(gradients, coarse, pose, 12, rng)), -1)
    image = dc.Image(dwi, coarse.affine)
    mask = image.with_data(resample(anatomy.brain, coarse).data > 0.3)
    scans = [(Scan(image, gradients), mask, pose)]
    return Subject(anatomy, labels, points, scans, truth=participant.parcels(pose))


@cache
def masks_of(subject: Subject, masking):
    """Return the seed, target, termination and exclusion masks of each hemisphere."""
    return make_masks(
        subject.labels, subject.in_template, subject.anatomy, load_scheme(masking.zones), masking
    )


@cache
def field_of(subject: Subject, index: int, preparation, fit: dc.FitSettings, collapsed: bool):
    """Denoise one of the subject's scans if the settings say so, and fit its fibre orientations."""
    scan, mask, _ = subject.scans[index]
    if preparation.denoise_voxels:
        scan = denoise(
            Scan(scan.image.with_data(scan.image.data.copy()), scan.gradients), mask, preparation
        )
    return sample_orientations(
        ScanVoxels.of_scan(scan, mask), fit, collapsed=collapsed, n_threads=available_cpus()
    )


@cache
def tracked(subject: Subject, index: int, preparation, fit, masking, tracking, converge_for):
    """Return the streamline counts of each hemisphere in one of the subject's scans.

    If `converge_for` holds segmentation settings, tracking stops once their parcels converge.
    """
    field = field_of(subject, index, preparation, *fit)
    _, _, to_scan = subject.scans[index]
    hemispheres = []
    for masks in masks_of(subject, masking).values():
        seeds, stop, avoid = (
            mask.moved(to_scan) for mask in (masks.seeds, masks.stop, masks.avoid)
        )
        targets = [target.moved(to_scan) for target in masks.targets]
        rounds = Tracking(field, seeds, targets, tracking, stop, avoid, seed_distances=True).rounds
        if converge_for:
            totals = streamlines_per_round(tracking.streamlines)
            connectivity = first_converged(rounds(totals), masks.seeds, converge_for)
        else:
            [connectivity] = rounds([tracking.streamlines])
        hemispheres.append(as_hemisphere_counts(connectivity, masks.seeds))
    return hemispheres


def segment(subject: Subject, settings: dc.Settings) -> list[Parcels]:
    """Return the parcels of each of the subject's scans."""
    settings = settings.resolved()
    fit = settings.fit, uses_collapsed_sampler(settings)
    converge_for = settings.segmentation if settings.shortcuts.until_converged else None
    shared = settings.preparation, fit, settings.masking, settings.tracking, converge_for
    return [
        parcellate(tracked(subject, n, *shared), settings.segmentation)
        for n in range(len(subject.scans))
    ]


def volumes(parcels: Parcels) -> np.ndarray:
    """Return the number of voxels in each parcel, as (hemispheres, targets)."""
    n_parcels = parcels.proportions.data.shape[3]
    return np.bincount(parcels.labels.data.ravel(), minlength=n_parcels + 1)[1:].reshape(2, -1)


def overlap_of(images: list[dc.Image], last: int, first: int = 1) -> str:
    """Return the generalised Jaccard index (TAO) of the labels from `first` to `last`.

    The images share one grid. The text gives the unweighted index, then that by inverse volume.
    """
    labels = np.array([image.data.ravel() for image in images])
    stack = Stack(images[0].grid, np.arange(labels.shape[1]), labels, [])
    overlaps = hard_overlaps(stack, range(first, last + 1))
    return "/".join(f"{overlaps.tao(weighting):.3f}" for weighting in WEIGHTINGS)


def score_real(subject: Subject, settings: dc.Settings) -> dict[str, str]:
    """Score the plausibility of the parcels, and the test-retest overlap of repeated scans."""
    results = segment(subject, settings)
    sizes = np.array([volumes(parcels) for parcels in results])
    n_targets = sizes.shape[2]
    seeds = results[0].seeds
    labels = np.array([parcels.labels.data[seeds.data] for parcels in results])
    y = values_at(subject.anatomy.brain.with_data(subject.in_template[..., 1]), seeds.true_points())
    # The first five parcels, from prefrontal to parietal, should lie from front to back.
    ordered = [
        (np.diff([y[row == side * n_targets + k].mean() for k in range(1, 6)]) < 0).all()
        for row in labels
        for side in (0, 1)
    ]
    scores = {
        "lowest reach": f"{min(p.reach.data[seeds.data].mean() for p in results):.2f}",
        "smallest parcel, mm3": f"{sizes.min() * seeds.grid.voxel_volume:.0f}",
        "hemispheres in order": f"{sum(ordered)}/{len(ordered)}",
        "symmetry of volumes": f"{sizes.min(axis=1).sum() / sizes.max(axis=1).sum():.2f}",
    }
    if len(results) > 1:
        images = [parcels.labels for parcels in results]
        scores["TAO, left"] = overlap_of(images, n_targets)
        scores["TAO, right"] = overlap_of(images, 2 * n_targets, first=n_targets + 1)
        scores["TAO, both"] = overlap_of(images, 2 * n_targets)
        scores["centres within intervals"] = f"{interval_coverage(results, settings):.2f}"
    return scores


def interval_coverage(results: list[Parcels], settings: dc.Settings) -> float:
    """Return the share of centre coordinates in which two scans agree within their intervals."""
    draws = [
        estimate_uncertainty(parcels, settings.tracking.streamlines).centres
        for parcels in results[:2]
    ]
    half_widths = [
        np.diff(np.nanpercentile(centres, [2.5, 97.5], axis=0), axis=0)[0] / 2 for centres in draws
    ]
    first, second = (parcel_centres(parcels) for parcels in results[:2])
    return float(np.mean(np.abs(first - second) <= np.hypot(*half_widths)))


def parcel_centres(parcels: Parcels) -> np.ndarray:
    """Return the centre of gravity of each parcel, as (parcels, 3) in mm."""
    labels = parcels.labels
    n_parcels = parcels.proportions.data.shape[3]
    masks = (labels.with_data(labels.data == k + 1) for k in range(n_parcels))
    return np.array([mask.true_points().mean(axis=0) for mask in masks])


def behind_the_borders(labels: dc.Image) -> int:
    """Count the voxels behind each of the first three borders. The sum grows as they advance."""
    return int(np.minimum((labels.data[labels.data > 0] - 1) % 7, 3).sum())


def score_simulated(
    subjects: list[Subject], moved: Subject, settings: dc.Settings
) -> dict[str, str]:
    """Score the parcels by their Dice with the truth, and by how much of a true shift they show.

    `moved` is the first of the `subjects`, with the bundles moved 2 mm anteriorly.
    """
    labels = {subject: segment(subject, settings)[0].labels for subject in (*subjects, moved)}
    by_subject = [dice_by_parcel(labels[s], s.truth).reshape(2, -1) for s in subjects]
    dice = np.mean(by_subject, axis=(0, 1))
    seen_shift = behind_the_borders(labels[moved]) - behind_the_borders(labels[subjects[0]])
    true_shift = behind_the_borders(moved.truth) - behind_the_borders(subjects[0].truth)
    return {
        "Dice, mean": f"{dice.mean():.3f}",
        **{
            f"Dice, {target.name}": f"{value:.2f}"
            for target, value in zip(load_scheme("behrens7").zones, dice, strict=True)
        },
        "mm seen of a 2 mm shift": f"{2 * seen_shift / true_shift:.2f}",
    }


def main() -> None:
    """Print a table of scores, with a column for each configuration."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("work", type=Path, metavar="WORK")
    parser.add_argument(
        "--config",
        nargs="+",
        default=[],
        help="further config files or presets to score, which must use the targets of behrens7",
    )
    parser.add_argument(
        "--parts", action="store_true", help="also score the default with each of its parts off"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)  # an absent parcel has no mean

    halves = arguments.work / "bids/halves"
    if not halves.exists():
        write_halves(arguments.data / "siemens_2mm", halves)
    datasets = {
        "repeats": arguments.data / "siemens_repeats",
        "halves": halves,
        "philips": arguments.data / "philips_t1",
    }
    real = {name: real_subject(path, arguments.work / path.name) for name, path in datasets.items()}
    simulated = [simulated_subject(1), simulated_subject(2)]
    moved = simulated_subject(1, forward_mm=2.0)

    parts = {"default": {}} | (PARTS if arguments.parts else {})
    configurations = {name: dc.load_settings(None, changes) for name, changes in parts.items()}
    configurations |= {name: dc.load_settings(name, BRIEF) for name in arguments.config}
    columns = []
    for title, settings in configurations.items():
        scores = {name: score_real(subject, settings) for name, subject in real.items()}
        scores["simulated"] = score_simulated(simulated, moved, settings)
        columns.append(
            {
                f"{name}: {key}": text
                for name, by_key in scores.items()
                for key, text in by_key.items()
            }
        )
        print(f"{title}:", *columns[-1].values(), file=sys.stderr, flush=True)
    print_table(
        ["", *configurations], [[key, *(column[key] for column in columns)] for key in columns[0]]
    )


if __name__ == "__main__":
    main()
