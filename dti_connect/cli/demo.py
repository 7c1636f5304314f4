"""``dti-connect demo``"""

from argparse import Namespace
from pathlib import Path

import numpy as np

from ..anatomy.zones import load_scheme
from ..io.naming import entities_of
from ..io.nifti import load_labels
from ..simulate.cohort import TRUTH, truth_file
from ..simulate.scoring import dice_by_parcel
from .main import main
from .terminal import print_table, say


def _print_agreement(bids: Path, results: Path) -> None:
    zones = [zone.name for zone in load_scheme("behrens7").zones]
    scores = {}
    for path in sorted(results.glob("sub-*/*/dwi/*_seg-behrens7_dseg.nii.gz")):
        entities = entities_of(path)
        if entities["space"] in ("T1w", "dwiref"):
            dice = dice_by_parcel(load_labels(path), load_labels(truth_file(bids, entities["sub"])))
            scores[path.name.partition("_space")[0]] = dice.reshape(2, -1).mean(axis=0)
    print("Dice against the simulated truth, averaged over the hemispheres:")
    rows = [[zone, *(f"{dice[n]:.2f}" for dice in scores.values())] for n, zone in enumerate(zones)]
    print_table(["zone", *scores], rows)
    print(f"Mean Dice: {np.mean(list(scores.values())):.3f}")


def run(arguments: Namespace) -> int:
    bids, results = (arguments.out_dir.absolute() / name for name in ("bids", "derivatives"))
    cpus = ["--nprocs", str(arguments.nprocs)] if arguments.nprocs else []
    if not (bids / TRUTH).exists():
        say("Simulating three people: one is scanned twice, and one has no T1w.")
        if status := main(["simulate", str(bids), "--without-t1w", "1", *cpus]):
            return status
    if status := main([str(bids), str(results), "participant", *cpus]):
        return status
    _print_agreement(bids, results)
    if status := main([str(bids), str(results), "group", *cpus]):
        return status
    print("The reports:", *sorted(results.glob("*.html")), sep="\n  ")
    return 0
