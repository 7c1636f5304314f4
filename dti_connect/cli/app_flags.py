"""The arguments of the BIDS App."""

import argparse
from pathlib import Path

from .._version import __version__
from .flags import Group, add_list, add_path, add_running, add_settings, add_switch, positive


def _megabytes_in_gb(text: str) -> float:
    number = text.upper().removesuffix("B")
    scale = {"M": 1e-3, "G": 1, "T": 1e3}.get(number[-1:])
    return float(positive(float)(number[:-1] if scale else number) * (scale or 1e-3))


def _add_statistics(group: Group) -> None:
    group.add_argument(
        "--compare",
        metavar="COLUMN",
        help="test the effect of groups, a score or a visit, from participants.tsv or "
        "sessions.tsv; VISIT:GROUP tests whether the change between visits differs between groups",
    )
    group.add_argument(
        "--deviations",
        metavar="COLUMN",
        help="give each participant z-scores against the control group of this column",
    )
    add_list(group, "--covariates", "COLUMN", "columns to adjust for, such as age or site", str)
    add_list(group, "--categorical", "COLUMN", "columns whose numbers are codes for groups", str)
    add_list(group, "--continuous", "COLUMN", "columns whose numbers are quantities", str)
    add_list(
        group,
        "--reference",
        "VALUE",
        "the group or visit that the others are compared with (default: one named like control "
        "or baseline, or else the first)",
        str,
    )
    add_list(group, "--measures", "NAME", "measures to test and correct over (default: most)", str)
    add_settings(group, "group.permutations")


def add_app_arguments(parser: argparse.ArgumentParser) -> None:
    add_path(parser, "bids_dir", "BIDS_DIR", "root of a BIDS dataset")
    add_path(parser, "out_dir", "OUT_DIR", "where the derivatives go")
    parser.add_argument("level", choices=["participant", "group"], help="level of the analysis")
    parser.add_argument("--version", action="version", version=f"dti-connect {__version__}")

    scans = parser.add_argument_group("choosing scans")
    add_list(scans, "--participant-label", "L", "with or without sub- (default: all)", str)
    add_list(scans, "--session-label", "L", "with or without ses- (default: all)", str)
    add_path(scans, "--bids-filter-file", "FILE", "JSON of pybids queries for dwi and t1w")
    add_list(scans, "--derivatives", "DIR", "QSIPrep, s/fMRIPrep, FreeSurfer, bedpostx, or masks")

    add_settings(parser.add_argument_group("raw scans"), "preparation")
    add_settings(parser.add_argument_group("anatomy and zones"), "anatomy", "masking")
    add_settings(parser.add_argument_group("model"), "fit")
    add_settings(parser.add_argument_group("tracking"), "tracking", "segmentation")
    add_settings(parser.add_argument_group("clusters"), "clusters", but="clusters.streamlines")
    add_settings(parser.add_argument_group("repeats, with new random seeds"), "repeats")

    cohort = parser.add_argument_group("the group level")
    cohort.add_argument(
        "--group-by", metavar="COLUMN", help="of participants.tsv: also an atlas for each value"
    )
    add_list(cohort, "--exclude", "L|FILE", "participants or scans, or files that list them", str)
    add_settings(cohort, "group.threshold")
    add_switch(cohort, "--allow-mixed-settings", "pool results made with different settings")
    _add_statistics(parser.add_argument_group("group statistics"))

    running = add_running(parser)
    running.add_argument(
        "--mem-gb", type=positive(float), metavar="G", help="memory to plan for (default: all)"
    )
    running.add_argument(
        "--mem-mb",
        "--mem",
        type=_megabytes_in_gb,
        dest="mem_gb",
        metavar="M",
        help="the same, in MB unless it ends in G or T",
    )
    running.add_argument(
        "-w", "--work-dir", type=Path, metavar="DIR", help="for work files (default: OUT_DIR/.work)"
    )
    add_switch(running, "--clean-work", "delete each participant's work files as it finishes")
    running.add_argument(
        "--engine", choices=["nipype", "pydra"], default="nipype", help="(default: %(default)s)"
    )
    add_path(running, "--use-plugin", "FILE", "run on a cluster; --nprocs then limits each job")
    add_switch(running, "--dry-run", "list the scans, the steps and their cost, and stop")

    others = parser.add_argument_group("accepted from launchers, and of no effect")
    others.add_argument(
        "--skip-bids-validation",
        "--skip-bids-validator",
        action="store_true",
        help="no validator is run",
    )
    others.add_argument(
        "--omp-nthreads", type=positive(int), metavar="N", help="--nprocs is shared out"
    )
    add_switch(others, "--notrack", "nothing is ever sent")
