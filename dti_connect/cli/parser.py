"""Every command's arguments. A destination with a dot names the setting that it overrides."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._version import __version__

Group = argparse._ActionsContainer


def _positive(kind: type) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if 0 < (value := kind(text)) < float("inf"):
                return value
        except ValueError:
            pass
        whole = "whole " if kind is int else ""
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive {whole}number")

    return convert


def _setting(group: Group, flag: str, key: str, help: str, **options: Any) -> None:
    if "type" in options:
        options.setdefault("metavar", "N")
    elif "choices" not in options:
        options.setdefault("action", "store_true")
    group.add_argument(flag, dest=key, default=None, help=help, **options)


def _list(group: Group, flag: str, metavar: str, help: str, kind: type = Path) -> None:
    group.add_argument(
        flag, nargs="+", action="extend", default=[], type=kind, metavar=metavar, help=help
    )


def _nprocs(group: Group) -> None:
    group.add_argument(
        "--nprocs", type=_positive(int), metavar="N", help="CPUs to use (default: all available)"
    )


def _running(parser: argparse.ArgumentParser) -> Group:
    group = parser.add_argument_group("running")
    group.add_argument(
        "--config",
        metavar="FILE|PRESET",
        help="TOML or JSON settings, or behrens2003 or traynor2010; flags override it",
    )
    _setting(group, "--random-seed", ".random_seed", "of all sampling (default: 0)", type=int)
    _nprocs(group)
    return group


def _model(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    _setting(
        group, "--model", "fit.model", "source of directions (default: sticks)", choices=["sticks"]
    )
    _setting(
        group,
        "--fibres",
        "fit.fibres",
        "1 to 3 sticks (default: by the number of directions)",
        type=int,
    )
    _setting(
        group,
        "--diffusivity",
        "fit.diffusivity",
        "one value, or a gamma distribution (default: gamma for several shells)",
        choices=["single", "gamma"],
    )


def _tracking(parser: argparse.ArgumentParser) -> Group:
    group = parser.add_argument_group("tracking")
    _setting(
        group, "--streamlines", "tracking.streamlines", "from each seed (default: 5000)", type=int
    )
    _setting(
        group,
        "--draws",
        "tracking.draws",
        "samples at each step, of which the straightest is followed (default: 6, and 1 for track)",
        type=int,
    )
    _setting(
        group, "--jitter", "tracking.jitter", "start anywhere in the seed voxel, not at its centre"
    )
    _setting(
        group,
        "--distance-correction",
        "tracking.distance_correction",
        "weigh each arrival by the mm travelled",
    )
    _setting(
        group,
        "--min-reach",
        "segmentation.min_reach",
        "label a voxel only if this share of its streamlines reaches a target, 0 to 1 (default: 0)",
        type=float,
        metavar="SHARE",
    )
    return group


def _preparation(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("raw scans")
    _setting(group, "--join-scans", "preparation.join_scans", "join all the files of each session")
    gradients = group.add_mutually_exclusive_group()
    for flag, value, help in (
        ("--fix-gradients", "fix", "correct clearly flipped or swapped axes, rather than stop"),
        ("--trust-gradients", "trust", "do not check them"),
    ):
        _setting(gradients, flag, "preparation.gradients", help, action="store_const", const=value)
    _setting(
        group,
        "--denoise",
        "preparation.denoise_voxels",
        "width of the edge-preserving smoothing; 0 for none (default: 0.8)",
        type=float,
        metavar="VOXELS",
    )
    for name in ("motion", "distortion"):
        _setting(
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
    _setting(
        group,
        "--anatomy",
        "anatomy.source",
        "the structural image (default: the first of these that a person has)",
        choices=["auto", "T1w", "T1map", "dwi"],
    )
    for flag, metavar, help in (
        ("--template", "IMG", "a brain-only T1w template (default: MNI152NLin6Asym)"),
        ("--template-name", "NAME", "its name in file names (default: custom)"),
        ("--labels", "IMG", "a label image in the template's space"),
        ("--label-names", "NAMES", "of your labels: hammers, freesurfer, or a table"),
    ):
        _setting(
            group, flag, "anatomy." + flag[2:].replace("-", "_"), help, type=str, metavar=metavar
        )
    _setting(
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
    _setting(
        group,
        "--repeats",
        "repeats.count",
        "track each scan N times, with new seeds (default: 1)",
        type=int,
    )
    _setting(group, "--refit", "repeats.refit", "reseed the sampler for each repeat too")
    group = parser.add_argument_group("the group level")
    group.add_argument(
        "--group-by", metavar="COLUMN", help="of participants.tsv: also an atlas for each value"
    )
    _list(
        group,
        "--exclude",
        "L|FILE",
        "participants or scans to leave out, or files that list them",
        str,
    )
    _setting(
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


def _bids_app(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="root of a BIDS dataset")
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR", help="where the derivatives go")
    parser.add_argument("command", choices=["participant", "group"], help="level of the analysis")
    parser.add_argument("--version", action="version", version=f"dti-connect {__version__}")
    group: Group = parser.add_argument_group("choosing scans")
    _list(group, "--participant-label", "L", "with or without sub- (default: all)", str)
    _list(group, "--session-label", "L", "with or without ses- (default: all)", str)
    group.add_argument(
        "--bids-filter-file",
        type=Path,
        metavar="FILE",
        help="JSON of pybids queries for dwi and t1w",
    )
    _list(
        group,
        "--derivatives",
        "DIR",
        "results to reuse: QSIPrep, s/fMRIPrep, FreeSurfer, bedpostx, drawn masks",
    )
    _preparation(parser)
    group = _anatomy(parser)
    _setting(
        group,
        "--zones",
        "masking.zones",
        "behrens7 (default), behrens4, traynor6, traynor31, gyri31, desikan36, or a zone file",
        type=str,
        metavar="SCHEME|FILE",
    )
    _model(parser)
    _setting(
        _tracking(parser),
        "--paths",
        "segmentation.paths",
        "also map each parcel's paths to its zone",
    )
    _cohort(parser)
    group = _running(parser)
    group.add_argument(
        "--mem-gb",
        type=_positive(float),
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


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dwi", type=Path, metavar="DWI", help="4D diffusion image")
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR")
    group = parser.add_argument_group("files")
    for flag, help in (
        ("--bval", "b-values in s/mm^2 (default: the file beside DWI)"),
        ("--bvec", "directions by the rule of BIDS and FSL (default: the file beside DWI)"),
        ("--grad", "instead of those two: x y z b in world axes, as in MRtrix"),
        ("--mask", "voxels to fit (default: the brain)"),
    ):
        group.add_argument(flag, type=Path, metavar="FILE", help=help)
    group.add_argument(
        "--bedpostx", action="store_true", help="lay OUT_DIR out as FSL's bedpostx does"
    )
    _model(parser)
    _running(parser)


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
    _list(group, "--targets", "IMG", "masks to count arrivals in")
    group.add_argument("--stop", type=Path, metavar="IMG", help="a half ends on entering this")
    group.add_argument(
        "--avoid", type=Path, metavar="IMG", help="a half that enters this is discarded"
    )
    _list(group, "--waypoints", "IMG", "a streamline counts only if it passes all of these")
    group.add_argument(
        "--xfm", type=Path, metavar="MAT", help="FLIRT matrix from the masks' space to the scan's"
    )
    group.add_argument(
        "--xfm-source",
        type=Path,
        metavar="IMG",
        help="the image that FLIRT moved (default: the first mask)",
    )
    group = _tracking(parser)
    _setting(
        group, "--step", "tracking.step_mm", "step length (default: 0.5)", type=float, metavar="MM"
    )
    _setting(
        group,
        "--max-angle",
        "tracking.max_angle",
        "between steps (default: 78.5)",
        type=float,
        metavar="DEG",
    )
    _setting(group, "--max-steps", "tracking.max_steps", "for each half (default: 1000)", type=int)
    _setting(
        group,
        "--no-loop-check",
        "tracking.loop_check",
        "let streamlines double back",
        action="store_false",
    )
    _setting(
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
        type=_positive(int),
        default=10_000,
        metavar="N",
        help="its size (default: 10000)",
    )
    _running(parser)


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
    _list(parser, "--test", "ZONE", "test whether the points favour these zones or parcels", str)
    parser.add_argument("--atlas-name", metavar="NAME", help="(default: cohort)")
    parser.add_argument("--zones", metavar="SCHEME", help="if there are several")
    parser.add_argument("--json", action="store_true", help="print JSON")


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR")
    _nprocs(parser)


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
        _setting(parser, flag, "design." + flag[2:].replace("-", "_"), help, type=kind)
    _setting(
        parser,
        "--shells",
        "design.shells",
        "in s/mm^2 (default: 1000)",
        type=float,
        nargs="+",
        metavar="B",
    )
    _nprocs(parser)


_COMMANDS = {
    "demo": (_demo, "Simulate a small cohort, segment it, and compare with the truth."),
    "fit": (_fit, "Sample the fibre directions of one scan."),
    "track": (_track, "Track from seeds to targets through a fit."),
    "overlap": (_overlap, "Compare label or probability images, whichever tool made them."),
    "lookup": (_lookup, "Give the likely connections of coordinates or of a mask."),
    "simulate": (_simulate, "Simulate a BIDS cohort with known parcels."),
}


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse a command line. ``command`` names the module to run."""
    if argv and argv[0] in _COMMANDS:
        add_arguments, description = _COMMANDS[argv[0]]
        parser = argparse.ArgumentParser(
            f"dti-connect {argv[0]}", description=description, allow_abbrev=False
        )
        add_arguments(parser)
        parser.set_defaults(command=argv[0])
        return parser.parse_args(argv[1:])
    listing = "\n".join(f"  {name:<10}{text}" for name, (_, text) in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        "dti-connect",
        usage="%(prog)s BIDS_DIR OUT_DIR participant|group [options]\n       %(prog)s COMMAND ...",
        description="Divide the thalamus by its connections to cortex, from diffusion MRI.",
        epilog=f"commands, each with its own --help:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    _bids_app(parser)
    return parser.parse_args(argv)


def overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    """The settings that flags gave, by dotted key."""
    given = vars(arguments).items()
    return {key.lstrip("."): value for key, value in given if "." in key and value is not None}
