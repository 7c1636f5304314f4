"""``dti-connect overlap``"""

import json
import math
from argparse import Namespace
from typing import Any

import numpy as np

from ..cohort.overlap import WEIGHTINGS
from ..cohort.reproducibility import compare
from ..cohort.stack import read_stack
from ..errors import InputError
from ..io.nifti import inspect_image
from ..parallel import available_cpus
from .terminal import print_table


def _plain(row: dict[str, Any]) -> dict[str, Any]:
    """Without the prefix of fuzzy measures, and with JSON's null for NaN."""
    known = {key: None if isinstance(v, float) and math.isnan(v) else v for key, v in row.items()}
    return {key.removeprefix("fuzzy_"): value for key, value in known.items()}


def _split_off(row: dict[str, Any], measure: str) -> dict[str, Any]:
    return {weighting: row.pop(f"{measure}_{weighting}") for weighting in WEIGHTINGS}


def _text(value: Any) -> str:
    if value is None:
        return "n/a"
    return f"{value:.3f}" if isinstance(value, float) and value < 10 else f"{value:.0f}"


def run(arguments: Namespace) -> int:
    files, fuzzy = arguments.images, arguments.fuzzy
    if len(files) < 2:
        raise InputError(f"{files[0]} has nothing to be compared with. Give at least two images.")
    if not fuzzy and (n_volumes := inspect_image(files[0])[1]) > 1:
        raise InputError(
            f"{files[0]} has {n_volumes} volumes. For probability images, add --fuzzy."
        )
    if fuzzy:
        stack = read_stack((), files, available_cpus())
        labels = list(range(1, len(stack.shares) + 1))
    else:
        stack = read_stack(files, (), available_cpus())
        labels = np.setdiff1d(stack.labels, [0]).tolist()
    found = compare(stack, labels, hard=not fuzzy, fuzzy=fuzzy)

    overall = _plain(found.overall)
    by_label = {row.pop("index"): row for row in map(_plain, found.by_label)}
    pairs = map(_plain, found.pairs(list(map(str, files))))
    report = {
        "tao": _split_off(overall, "tao"),
        "obl": {label: _split_off(row, "obl") for label, row in by_label.items()},
        "obp": [_split_off(pair, "obp") | pair for pair in pairs],
        "labels": by_label,
        **overall,
    }
    if arguments.json:
        print(json.dumps(report, indent=2))
        return 0
    print("TAO {} unweighted, {} by inverse volume".format(*map(_text, report["tao"].values())))
    if "share_alike" in report:
        print(f"Share of voxels labelled alike in all: {_text(report['share_alike'])}")
    rows = [
        [label, *map(_text, [*report["obl"][label].values(), *row.values()])]
        for label, row in by_label.items()
    ]
    print_table(["label", "obl", "obl_1/volume", *next(iter(by_label.values()), {})], rows)
    return 0
