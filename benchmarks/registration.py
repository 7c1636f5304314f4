"""Measure how reproducible the registration is, and how well it follows large ventricles.

    python benchmarks/registration.py DATA WORK [--registration ants]

DATA holds the real scans of docs/validation.md. It prints the figures of docs/registration.md.
"""

import argparse
import shutil
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from dti_connect.anatomy.brain_extraction import extract_brain
from dti_connect.anatomy.default_atlas import template_file
from dti_connect.cli.main import main as run_command
from dti_connect.cohort.overlap import WEIGHTINGS, hard_overlaps
from dti_connect.cohort.stack import read_stack
from dti_connect.io.nifti import load_volume
from dti_connect.registration.to_reference import normalise
from tests.warps import round_trip_mm, thalamus_after_tripling


def overlap_as_three_participants(data: Path, work: Path, method: str) -> str:
    """Return the overlap (TAO) of three test-retest scans that are each registered separately."""
    for source in (data / "siemens_repeats/sub-01/dwi").iterdir():
        name = source.name.replace("sub-01_acq-", "sub-")
        folder = work / "three" / name.partition("_")[0] / "dwi"
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, folder / name)
    out = work / f"three_{method}"
    if run_command([str(work / "three"), str(out), "participant", "--registration", method]):
        raise SystemExit(1)
    stack = read_stack(sorted(out.glob("sub-*/dwi/*_space-MNI*_dseg.nii.gz")))
    overlaps = hard_overlaps(stack, range(1, 15))
    return " / ".join(f"{overlaps.tao(weighting):.3f}" for weighting in WEIGHTINGS)


def main() -> None:
    """Print the figures of docs/registration.md."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("work", type=Path, metavar="WORK")
    parser.add_argument("--registration", choices=["builtin", "ants"], default="builtin")
    arguments = parser.parse_args()
    data = arguments.data
    method = arguments.registration
    template = load_volume(template_file())

    overlap = overlap_as_three_participants(data, arguments.work, method)
    print("TAO of three scans as three participants:", overlap)
    head = load_volume(data / "philips_t1/sub-01/anat/sub-01_T1w.nii.gz")
    brain = extract_brain(head, template).brain
    started = time.perf_counter()
    original = normalise(brain, template, method)
    print(f"seconds on one thread: {time.perf_counter() - started:.1f}")
    print(f"correlation with the template: {original.correlation:.3f}")
    dice, enlarged, after_tripling = thalamus_after_tripling(brain, template, original, method)
    print(f"Dice of the thalamus once the ventricles have tripled: {dice:.3f}")
    warps = [
        original.template_to_anatomy,
        original.anatomy_to_template,
        after_tripling.template_to_anatomy,
        after_tripling.anatomy_to_template,
    ]
    least_jacobian = min(np.min(warp.jacobian_determinants()) for warp in warps)
    print(f"least Jacobian determinant: {least_jacobian:.2f}")
    worst_mm = max(
        round_trip_mm(original, brain, template), round_trip_mm(after_tripling, enlarged, template)
    )
    print(f"worst round trip, mm: {worst_mm:.2f}")


if __name__ == "__main__":
    main()
