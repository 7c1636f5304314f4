"""The arguments of the BIDS App."""

import argparse
from pathlib import Path
from typing import Any

from .._version import __version__
from .flags import (
    Group,
    add_list,
    add_matrix,
    add_model,
    add_running,
    add_setting,
    add_tracking,
    positive,
)


def _preparation(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("raw scans")
    add_setting(
        group, "--join-scans", "preparation.join_scans", "join all the files of each session"
    )
    gradients = group.add_mutually_exclusive_group()
    for flag, value, help in (
        ("--fix-gradients", "fix", "correct clearly flipped or swapped axes, rather than stop"),
        ("--trust-gradients", "trust", "do not check them"),
    ):
        add_setting(
            gradients, flag, "preparation.gradients", help, action="store_const", const=value
        )
    add_setting(
        group,
        "--denoise",
        "preparation.denoise_voxels",
        "width of the edge-preserving smoothing; 0 for none (default: 0.8)",
        type=float,
        metavar="VOXELS",
    )
    for name in ("motion", "distortion"):
        add_setting(
            group,
            f"--no-{name}-correction",
            f"preparation.correct_{name}",
            "skip it",
            action="store_false",
        )


class _AddAtlas(argparse.Action):
    def __call__(self, _: Any, namespace: Any, values: Any, option: Any = None) -> None:
        atlas = dict(zip(("t1w", "labels"), values, strict=True))
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or []), atlas])


def _anatomy(parser: argparse.ArgumentParser) -> Group:
    group = parser.add_argument_group("anatomy and zones")
    add_setting(
        group,
        "--anatomy",
        "anatomy.source",
        "the structural image (default: the first of these that a person has)",
        choices=["auto", "T1w", "T1map", "dwi"],
    )
    add_setting(
        group,
        "--voxel-mm",
        "anatomy.voxel_mm",
        "of the seeds and the person's own grid; 2 or 3 for a quick look (default: 1)",
        type=float,
        metavar="MM",
    )
    for flag, metavar, help in (
        ("--template", "IMG", "a brain-only T1w template (default: MNI152NLin6Asym)"),
        ("--template-name", "NAME", "its name in file names (default: custom)"),
        ("--labels", "IMG", "a label image in the template's space"),
        ("--label-names", "NAMES", "of your labels: hammers, freesurfer, or a table"),
    ):
        add_setting(
            group, flag, "anatomy." + flag[2:].replace("-", "_"), help, type=str, metavar=metavar
        )
    add_setting(
        group,
        "--atlas",
        "anatomy.atlases",
        "a labelled T1w to register to each person; repeat it to fuse several",
        action=_AddAtlas,
        nargs=2,
        metavar=("T1W", "LABELS"),
    )
    return group


def _cohort(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("repeats, at the participant level")
    add_setting(
        group,
        "--repeats",
        "repeats.count",
        "track each scan N times, with new seeds (default: 1)",
        type=int,
    )
    add_setting(group, "--refit", "repeats.refit", "reseed the sampler for each repeat too")
    group = parser.add_argument_group("the group level")
    group.add_argument(
        "--group-by", metavar="COLUMN", help="of participants.tsv: also an atlas for each value"
    )
    add_list(
        group,
        "--exclude",
        "L|FILE",
        "participants or scans to leave out, or files that list them",
        str,
    )
    add_setting(
        group,
        "--atlas-threshold",
        "group.threshold",
        "the proportion that counts as connected (default: 0.25)",
        type=float,
        metavar="SHARE",
    )
    group.add_argument(
        "--allow-mixed-settings",
        action="store_true",
        help="pool results made with different settings",
    )


def add_app_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="root of a BIDS dataset")
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR", help="where the derivatives go")
    parser.add_argument("command", choices=["participant", "group"], help="level of the analysis")
    parser.add_argument("--version", action="version", version=f"dti-connect {__version__}")
    group: Group = parser.add_argument_group("choosing scans")
    add_list(group, "--participant-label", "L", "with or without sub- (default: all)", str)
    add_list(group, "--session-label", "L", "with or without ses- (default: all)", str)
    group.add_argument(
        "--bids-filter-file",
        type=Path,
        metavar="FILE",
        help="JSON of pybids queries for dwi and t1w",
    )
    add_list(
        group,
        "--derivatives",
        "DIR",
        "results to reuse: QSIPrep, s/fMRIPrep, FreeSurfer, bedpostx, drawn masks",
    )
    _preparation(parser)
    group = _anatomy(parser)
    add_setting(
        group,
        "--zones",
        "masking.zones",
        "behrens7 (default), behrens4, traynor6, traynor31, gyri31, desikan36, or a zone file",
        type=str,
        metavar="SCHEME|FILE",
    )
    add_model(parser)
    add_setting(
        add_tracking(parser),
        "--paths",
        "segmentation.paths",
        "also map each parcel's paths to its zone",
    )
    group = parser.add_argument_group("data-driven parcels")
    add_setting(
        group, "--clusters", "clusters.enabled", "also divide each thalamus by spectral clustering"
    )
    add_matrix(group)
    _cohort(parser)
    group = add_running(parser)
    group.add_argument(
        "--mem-gb",
        type=positive(float),
        metavar="G",
        help="memory to plan for (default: all available)",
    )
    group.add_argument(
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="for intermediate files (default: OUT_DIR/.work)",
    )
    group.add_argument(
        "--clean-work",
        action="store_true",
        help="delete each participant's work files as it finishes",
    )
    group.add_argument(
        "--engine", choices=["nipype", "pydra"], default="nipype", help="(default: nipype)"
    )
    group.add_argument(
        "--use-plugin",
        type=Path,
        metavar="FILE",
        help="run on a cluster; --nprocs is then the most that one job asks for",
    )
    group.add_argument(
        "--dry-run", action="store_true", help="list the scans, the steps and their cost, and stop"
    )
