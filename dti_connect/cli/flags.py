"""Flags that several commands share. A destination with a dot names the setting it overrides."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

Group = argparse._ActionsContainer


def positive(kind: type) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if 0 < (value := kind(text)) < float("inf"):
                return value
        except ValueError:
            pass
        whole = "whole " if kind is int else ""
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive {whole}number")

    return convert


def add_setting(group: Group, flag: str, key: str, help: str, **options: Any) -> None:
    if "type" in options:
        options.setdefault("metavar", "N")
    elif "choices" not in options:
        options.setdefault("action", "store_true")
    group.add_argument(flag, dest=key, default=None, help=help, **options)


def add_list(group: Group, flag: str, metavar: str, help: str, kind: type = Path) -> None:
    group.add_argument(
        flag, nargs="+", action="extend", default=[], type=kind, metavar=metavar, help=help
    )


def add_nprocs(group: Group) -> None:
    group.add_argument(
        "--nprocs", type=positive(int), metavar="N", help="CPUs to use (default: all available)"
    )


def add_running(parser: argparse.ArgumentParser) -> Group:
    group = parser.add_argument_group("running")
    group.add_argument(
        "--config",
        metavar="FILE|PRESET",
        help="settings, a run's record, or behrens2003, traynor2010, parker2003 or poupon1999; "
        "flags override it",
    )
    add_setting(group, "--random-seed", ".random_seed", "of all sampling (default: 0)", type=int)
    add_nprocs(group)
    return group


def add_model(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    add_setting(
        group,
        "--model",
        "fit.model",
        "source of directions (default: sticks)",
        choices=["sticks", "tensor", "pico", "regularised"],
    )
    add_setting(
        group,
        "--fibres",
        "fit.fibres",
        "1 to 3 sticks, or 1 to 2 tensors of pico (default: by the number of directions)",
        type=int,
    )
    add_setting(
        group,
        "--diffusivity",
        "fit.diffusivity",
        "one value, or a gamma distribution (default: gamma for several shells)",
        choices=["single", "gamma"],
    )
    add_setting(
        group,
        "--snr",
        "fit.snr",
        "for pico: the b=0 signal over the noise (default: measured)",
        type=float,
    )
    add_setting(
        group,
        "--alpha",
        "fit.alpha",
        "for regularised: the weight of the data (default: 1)",
        type=float,
        metavar="A",
    )


def add_matrix(group: Group) -> None:
    add_setting(
        group,
        "--n-clusters",
        "clusters.count",
        "(default: by the largest gap in the eigenvalues)",
        type=int,
    )
    add_setting(
        group,
        "--matrix",
        "clusters.matrix",
        "to a coarse grid of the brain (default), or from seed to seed",
        choices=["brain", "seeds"],
    )
    add_setting(
        group, "--cell", "clusters.cell_mm", "of that grid (default: 5)", type=float, metavar="MM"
    )


def add_tracking(parser: argparse.ArgumentParser) -> Group:
    group = parser.add_argument_group("tracking")
    add_setting(
        group, "--streamlines", "tracking.streamlines", "from each seed (default: 5000)", type=int
    )
    add_setting(
        group,
        "--draws",
        "tracking.draws",
        "samples at each step, of which the straightest is followed (default: 6, and 1 for track)",
        type=int,
    )
    add_setting(
        group,
        "--deterministic",
        "tracking.deterministic",
        "one streamline from each seed, through the tensors of pico or tensor",
    )
    add_setting(
        group, "--jitter", "tracking.jitter", "start anywhere in the seed voxel, not at its centre"
    )
    add_setting(
        group,
        "--distance-correction",
        "tracking.distance_correction",
        "weigh each arrival by the mm travelled",
    )
    add_setting(
        group,
        "--min-reach",
        "segmentation.min_reach",
        "label a voxel only if this share of its streamlines reaches a target, 0 to 1 (default: 0)",
        type=float,
        metavar="SHARE",
    )
    return group


def overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    """The settings that flags gave, by dotted key."""
    given = vars(arguments).items()
    found = {key.lstrip("."): value for key, value in given if "." in key and value is not None}
    if any(key.startswith("clusters.") for key in found):
        found["clusters.enabled"] = True
    return found
