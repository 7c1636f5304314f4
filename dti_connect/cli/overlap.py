"""``dti-connect overlap``: the generalised Jaccard index between label or probability images.

It is given over all labels and pairs of images (TAO), by label (OBL) and by pair (OBP).
"""

import json
import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..cohort.overlap import WEIGHTINGS
from ..cohort.reproducibility import compare_parcellations
from ..cohort.stack import read_stack
from ..errors import InputError
from ..io.nifti import inspect_image
from ..parallel import available_cpus
from .terminal import print_table


def _for_json(row: dict[str, Any]) -> dict[str, Any]:
    """Return a row with None in place of NaN, and without the prefix "fuzzy_" in its keys."""
    cleaned = {}
    for key, value in row.items():
        is_nan = isinstance(value, float) and math.isnan(value)
        cleaned[key.removeprefix("fuzzy_")] = None if is_nan else value
    return cleaned


def _pop_weightings(row: dict[str, Any], measure: str) -> dict[str, Any]:
    """Remove a measure's columns from a row, and return their values by weighting."""
    return {weighting: row.pop(f"{measure}_{weighting}") for weighting in WEIGHTINGS}


def _format_number(value: Any) -> str:
    if value is None:
        return "n/a"
    return f"{value:.3f}" if isinstance(value, float) and value < 10 else f"{value:.0f}"


def _check_images(files: Sequence[Path], fuzzy: bool) -> None:
    if len(files) < 2:
        raise InputError(f"{files[0]} has nothing to be compared with. Give at least two images.")
    if fuzzy:
        return
    n_volumes = inspect_image(files[0])[1]
    if n_volumes > 1:
        raise InputError(
            f"{files[0]} has {n_volumes} volumes, but a label image has one. For probability "
            "images, add --fuzzy."
        )


def _measure_overlap(files: Sequence[Path], fuzzy: bool) -> dict[str, Any]:
    """Return the overlap of the images, in the form that ``--json`` prints."""
    if fuzzy:
        stack = read_stack((), files, available_cpus())
        labels = list(range(1, len(stack.shares) + 1))
    else:
        stack = read_stack(files, (), available_cpus())
        labels = np.setdiff1d(stack.labels, [0]).tolist()
    comparison = compare_parcellations(stack, labels, hard=not fuzzy, fuzzy=fuzzy)

    overall = _for_json(comparison.overall)
    tao = _pop_weightings(overall, "tao")
    rows_by_label = {}
    obl = {}
    for row in map(_for_json, comparison.by_label):
        label = row.pop("index")
        obl[label] = _pop_weightings(row, "obl")
        rows_by_label[label] = row
    obp = []
    for pair in map(_for_json, comparison.pairs([str(path) for path in files])):
        overlaps = _pop_weightings(pair, "obp")
        obp.append(overlaps | pair)
    return {"tao": tao, "obl": obl, "obp": obp, "labels": rows_by_label, **overall}


def _print_report(report: dict[str, Any]) -> None:
    unweighted, by_inverse_volume = map(_format_number, report["tao"].values())
    print(
        f"Generalised Jaccard index over all labels: TAO {unweighted} unweighted, "
        f"{by_inverse_volume} by inverse volume"
    )
    if "share_alike" in report:
        alike = _format_number(report["share_alike"])
        print(f"Fraction of voxels that have the same label in all the images: {alike}")
    rows = []
    for label, measures in report["labels"].items():
        values = [*report["obl"][label].values(), *measures.values()]
        rows.append([label, *map(_format_number, values)])
    first_measures: dict[str, Any] = next(iter(report["labels"].values()), {})
    print_table(["label", "obl", "obl_1/volume", *first_measures], rows)


def run(arguments: Namespace) -> int:
    """Print the overlap between the images, as text or JSON."""
    _check_images(arguments.images, arguments.fuzzy)
    report = _measure_overlap(arguments.images, arguments.fuzzy)
    if arguments.json:
        print(json.dumps(report, indent=2))
    else:
        _print_report(report)
    return 0
