"""``dti-connect lookup``"""

import json
from argparse import Namespace
from typing import Any

import numpy as np

from ..derivatives.atlases import read_atlas
from ..errors import InputError
from ..io.nifti import load_mask
from ..io.tables import read_coordinates
from .terminal import print_rows


def _print(report: dict[str, Any]) -> None:
    for point in report.get("points", []):
        shares = ", ".join(f"{name} {share:.0%}" for name, share in point["connections"].items())
        place = " ".join(f"{mm:g}" for mm in point["mm"])
        line = f"{place}: {point['parcel'] or 'outside the parcels'}"
        print(f"{line} (people connected: {shares})" if shares else line)
    if mask := report.get("mask"):
        print(f"{mask['in_atlas_mm3']:g} of the mask's {mask['mask_mm3']:g} mm^3 lie in the atlas.")
        if mask["parcels"]:
            print_rows(mask["parcels"])
    if test := report.get("test"):
        p = "n/a" if test["p"] is None else f"{test['p']:.2g}"
        print(
            f"{test['hits']} of {test['peaks_in_atlas']} peaks in the atlas fall in "
            f"{' or '.join(test['zones'])}, which has {test['chance']:.1%} of its volume: p = {p}. "
            f"{test['peaks_outside']} lie outside it."
        )


def run(arguments: Namespace) -> int:
    if arguments.mask and arguments.test:
        raise InputError("--test needs peaks. Give them with --mm or --peaks.")
    atlas = read_atlas(arguments.atlas, arguments.atlas_name, arguments.zones)
    report: dict[str, Any] = {}
    if arguments.mask:
        report["mask"] = atlas.under_mask(load_mask(arguments.mask, allow_empty=False))
    else:
        points = read_coordinates(arguments.peaks) if arguments.peaks else np.array(arguments.mm)
        report["points"] = atlas.at_points(points)
        if arguments.test:
            report["test"] = atlas.test_peaks(points, arguments.test)
    if arguments.json:
        print(json.dumps(report, indent=2))
    else:
        _print(report)
    return 0
