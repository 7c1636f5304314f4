"""The arguments of the commands that work on plain files."""

import argparse
from pathlib import Path

from .flags import (
    Group,
    add_list,
    add_matrix,
    add_model,
    add_nprocs,
    add_running,
    add_setting,
    add_tracking,
    positive,
)


def _scan_files(parser: argparse.ArgumentParser, nargs: str | None = None) -> Group:
    parser.add_argument("dwi", type=Path, nargs=nargs, metavar="DWI", help="4D diffusion image")
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR")
    group = parser.add_argument_group("files")
    for flag, help in (
        ("--bval", "b-values in s/mm^2 (default: the file beside DWI)"),
        ("--bvec", "directions by the rule of BIDS and FSL (default: the file beside DWI)"),
        ("--grad", "instead of those two: x y z b in world axes, as in MRtrix"),
        ("--mask", "voxels to fit (default: the brain)"),
    ):
        group.add_argument(flag, type=Path, metavar="FILE", help=help)
    return group


def _white_matter(group: Group) -> None:
    group.add_argument(
        "--white-matter",
        type=Path,
        metavar="IMG",
        help="a mask to regularise in (default: FA above 0.25)",
    )


def _fascicles(parser: argparse.ArgumentParser) -> None:
    _white_matter(group := _scan_files(parser))
    group.add_argument(
        "--seeds", type=Path, metavar="IMG", help="a region to propagate from, to the grey matter"
    )
    group = parser.add_argument_group("regularisation and links")
    weight = group.add_mutually_exclusive_group()
    add_setting(
        weight,
        "--alpha",
        "fit.alpha",
        "the weight of the data (default: 1)",
        type=float,
        metavar="A",
    )
    weight.add_argument(
        "--no-regularisation", action="store_true", help="link the directions as fitted"
    )
    add_setting(
        group,
        "--beta",
        "fascicles.aperture",
        "the cone of neighbours (default: 45)",
        type=float,
        metavar="DEG",
    )
    add_setting(
        group,
        "--gamma",
        "fascicles.max_bend",
        "the limit of curvature in propagation; 0 for none (default: 20)",
        type=float,
        metavar="DEG",
    )
    group.add_argument(
        "--census",
        type=positive(float),
        nargs="*",
        metavar="A",
        help="count and plot the kinds of site at these weights (default: 0.1 to 1000)",
    )
    add_running(parser)


def _cones(parser: argparse.ArgumentParser) -> None:
    _scan_files(parser, "+")
    add_running(parser)


def _barriers(group: Group) -> None:
    group.add_argument("--stop", type=Path, metavar="IMG", help="a half ends on entering this")
    group.add_argument(
        "--avoid", type=Path, metavar="IMG", help="a half that enters this is discarded"
    )


def _cluster(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit_dir", type=Path, metavar="FIT_DIR", help="from `fit` or from bedpostx")
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR")
    group = parser.add_argument_group("masks, on any grids in the scan's world space")
    group.add_argument(
        "--seeds", type=Path, required=True, metavar="IMG", help="the region to divide"
    )
    _barriers(group)
    add_matrix(group := parser.add_argument_group("the matrix"))
    add_setting(
        group, "--streamlines", "clusters.streamlines", "from each seed (default: 1000)", type=int
    )
    add_running(parser)


def _fit(parser: argparse.ArgumentParser) -> None:
    _white_matter(group := _scan_files(parser))
    group.add_argument(
        "--bedpostx", action="store_true", help="lay OUT_DIR out as FSL's bedpostx does"
    )
    add_model(parser)
    add_running(parser)


def _track(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit_dir", type=Path, metavar="FIT_DIR", help="from `fit` or from bedpostx")
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR")
    group: Group = parser.add_argument_group("seeds and masks, on any grids")
    seeds = group.add_mutually_exclusive_group(required=True)
    seeds.add_argument(
        "--seeds", type=Path, metavar="IMG|TXT", help="a mask, or a text file of x y z in mm"
    )
    seeds.add_argument(
        "--seed-mm",
        type=float,
        nargs=3,
        action="append",
        metavar=("X", "Y", "Z"),
        help="a seed in world mm; may be repeated",
    )
    add_list(group, "--targets", "IMG", "masks to count arrivals in")
    _barriers(group)
    add_list(group, "--waypoints", "IMG", "a streamline counts only if it passes all of these")
    group.add_argument(
        "--xfm", type=Path, metavar="MAT", help="FLIRT matrix from the masks' space to the scan's"
    )
    group.add_argument(
        "--xfm-source",
        type=Path,
        metavar="IMG",
        help="the image that FLIRT moved (default: the first mask)",
    )
    group = add_tracking(parser)
    add_setting(
        group, "--step", "tracking.step_mm", "step length (default: 0.5)", type=float, metavar="MM"
    )
    add_setting(
        group,
        "--max-angle",
        "tracking.max_angle",
        "between steps (default: 78.5)",
        type=float,
        metavar="DEG",
    )
    add_setting(
        group, "--max-steps", "tracking.max_steps", "for each half (default: 1000)", type=int
    )
    add_setting(
        group,
        "--no-loop-check",
        "tracking.loop_check",
        "let streamlines double back",
        action="store_false",
    )
    add_setting(
        group,
        "--min-fraction",
        "tracking.min_fraction",
        "of a further fibre, to follow it (default: 0.01)",
        type=float,
        metavar="F",
    )
    group = parser.add_argument_group("more outputs")
    group.add_argument(
        "--paths",
        action="store_true",
        help="map the streamlines through each voxel (on if there are no targets)",
    )
    group.add_argument(
        "--tractogram", choices=["tck", "trk"], help="write a sample of the streamlines"
    )
    group.add_argument(
        "--sample",
        type=positive(int),
        default=10_000,
        metavar="N",
        help="its size (default: 10000)",
    )
    add_running(parser)


def _overlap(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "images", nargs="+", type=Path, metavar="IMG", help="two or more, in one space"
    )
    parser.add_argument(
        "--fuzzy", action="store_true", help="they hold probabilities, a volume for each label"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def _lookup(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "atlas", type=Path, metavar="OUT_DIR|IMG", help="of a group run, or an atlas's image"
    )
    group = parser.add_mutually_exclusive_group(required=True)
    group.add_argument(
        "--mm",
        type=float,
        nargs=3,
        action="append",
        metavar=("X", "Y", "Z"),
        help="a point in template mm; may be repeated",
    )
    group.add_argument("--peaks", type=Path, metavar="TXT", help="a text file of such points")
    group.add_argument(
        "--mask", type=Path, metavar="IMG", help="a lesion or activation, in template space"
    )
    add_list(parser, "--test", "ZONE", "test whether the points favour these zones or parcels", str)
    parser.add_argument("--atlas-name", metavar="NAME", help="(default: cohort)")
    parser.add_argument("--zones", metavar="SCHEME", help="if there are several")
    parser.add_argument("--json", action="store_true", help="print JSON")


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR")
    add_nprocs(parser)


def _simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR", help="a new or empty folder")
    for flag, kind, help in (
        ("--people", int, "(default: 3)"),
        ("--rescanned", int, "how many of them have a second session (default: 1)"),
        ("--without-t1w", int, "how many of them have no T1w (default: 0)"),
        ("--voxel-mm", float, "of the diffusion scans (default: 2)"),
        ("--directions", int, "on each shell (default: 24)"),
        ("--unweighted", int, "volumes at b=0 (default: 3)"),
        ("--snr", float, "of white matter at b=0 (default: 25)"),
        ("--random-seed", int, "(default: 0)"),
    ):
        add_setting(parser, flag, "design." + flag[2:].replace("-", "_"), help, type=kind)
    add_setting(
        parser,
        "--shells",
        "design.shells",
        "in s/mm^2 (default: 1000)",
        type=float,
        nargs="+",
        metavar="B",
    )
    add_nprocs(parser)


COMMANDS = {
    "demo": (_demo, "Simulate a small cohort, segment it, and compare with the truth."),
    "fit": (_fit, "Sample the fibre directions of one scan."),
    "track": (_track, "Track from seeds to targets through a fit."),
    "cluster": (_cluster, "Divide a seed region by its connections, with no targets."),
    "fascicles": (_fascicles, "Regularise the white matter's directions and link them."),
    "cones": (_cones, "Compare cones of uncertainty with the bootstrap of repeated scans."),
    "overlap": (_overlap, "Compare label or probability images, whichever tool made them."),
    "lookup": (_lookup, "Give the likely connections of coordinates or of a mask."),
    "simulate": (_simulate, "Simulate a BIDS cohort with known parcels."),
}
