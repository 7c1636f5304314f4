"""``dti-connect demo``: simulate a small cohort, segment it, and compare with the truth."""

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


def _print_dice_against_truth(bids: Path, results: Path) -> None:
    """Print the Dice coefficient of each target's parcel in each scan, against the simulation."""
    targets = [zone.name for zone in load_scheme("behrens7").zones]
    dice_by_scan = {}
    for path in sorted(results.glob("sub-*/*/dwi/*_seg-behrens7_dseg.nii.gz")):
        entities = entities_of(path)
        if entities["space"] in ("T1w", "dwiref"):
            dice = dice_by_parcel(load_labels(path), load_labels(truth_file(bids, entities["sub"])))
            scan = path.name.partition("_space")[0]
            dice_by_scan[scan] = dice.reshape(2, -1).mean(axis=0)
    print("Dice against the simulated truth, averaged over the hemispheres:")
    rows = [
        [target, *(f"{dice[index]:.2f}" for dice in dice_by_scan.values())]
        for index, target in enumerate(targets)
    ]
    print_table(["target", *dice_by_scan], rows)
    print(f"Mean Dice: {np.mean(list(dice_by_scan.values())):.3f}")


def run(arguments: Namespace) -> int:
    """Run the simulation and both levels of the BIDS App, stopping at the first that fails."""
    bids = arguments.out_dir.absolute() / "bids"
    results = arguments.out_dir.absolute() / "derivatives"
    cpu_flags = ["--nprocs", str(arguments.nprocs)] if arguments.nprocs else []
    if not (bids / TRUTH).exists():
        say("Simulating three participants: one is scanned twice, and one has no T1w.")
        if status := main(["simulate", str(bids), "--without-t1w", "1", *cpu_flags]):
            return status
    if status := main([str(bids), str(results), "participant", *cpu_flags]):
        return status
    _print_dice_against_truth(bids, results)
    if status := main([str(bids), str(results), "group", *cpu_flags]):
        return status
    print("Open these reports in a browser:", *sorted(results.glob("*.html")), sep="\n  ")
    return 0
