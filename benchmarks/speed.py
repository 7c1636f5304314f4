"""Time `fit` and `track` against FSL, MRtrix3 and DIPY, and print the ratios of this one run.

    python benchmarks/speed.py                       a simulated scan
    python benchmarks/speed.py --dwi DWI --masks DIR  a given scan
    python benchmarks/speed.py --scaling             time against voxels and streamlines

DIR holds mask.nii.gz, seeds.nii.gz and the termination mask stop.nii.gz, on the scan's grid. It
also holds a mask named after each target of the scheme behrens7.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import dti_connect as dc
from dti_connect.anatomy.labels import LabelImage
from dti_connect.anatomy.masks import make_masks
from dti_connect.anatomy.tissues import Anatomy
from dti_connect.anatomy.zones import load_scheme
from dti_connect.cli.terminal import print_table
from dti_connect.io.gradients import write_bvals_bvecs, write_gradient_table
from dti_connect.io.scans import find_scan_files
from dti_connect.kernels.dispatch import supported_levels
from dti_connect.simulate.head import template_head
from dti_connect.simulate.participant import SimulatedParticipant, scanner_grid
from dti_connect.simulate.signal import add_rician_noise, spiral_gradients, sticks_signal
from dti_connect.space.resampling import values_at

SCHEME = load_scheme("behrens7")
TARGET_NAMES = [target.name for target in SCHEME.zones]

# Timings of FSL 6.0.0 on one core of an AMD Zen 4.
FSL_MS_PER_VOXEL = {1: 44, 2: 130, 3: 337}
"""The fit of 64 volumes, by the number of sticks. Three sticks use the multi-shell model."""
FSL_MS_PER_VOXEL_42 = 2_362_000 / 58_860
"""The fit of one stick to the 42 volumes of siemens_2mm."""
FSL_US_PER_STREAMLINE = 221e6 / 3_600_000
"""Tracking in siemens_2mm, in microseconds."""

# A child starts with its parent's peak memory, so a small script runs and measures it.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@dataclass(frozen=True)
class Cost:
    """The elapsed time and the peak memory of one command."""

    seconds: float
    megabytes: float


def measure(*command: object, level: str = "") -> Cost:
    """Run a command at a SIMD `level`, and return its time and peak memory."""
    process = subprocess.run(
        [sys.executable, "-c", MEASURE, *map(str, command)],
        env={**os.environ, "DTI_CONNECT_SIMD": level},
        capture_output=True,
        text=True,
        check=False,
    )
    if process.returncode:
        sys.exit(process.stderr)
    seconds, peak = map(float, process.stdout.split())
    return Cost(seconds, peak / (2**20 if sys.platform == "darwin" else 2**10))


def measure_dti_connect(*arguments: object, threads: int = 1, level: str = "") -> Cost:
    """Run a dti-connect command, and return its time and peak memory."""
    return measure(
        sys.executable, "-m", "dti_connect", *arguments, "--nprocs", threads, level=level
    )


def simulate_case(folder: Path) -> Path:
    """Write a 2 mm scan of 42 volumes and its left hemisphere's masks. Return the scan's path."""
    rng = np.random.default_rng(0)
    grid = scanner_grid(2.0)
    head = template_head()
    participant = SimulatedParticipant.draw(rng)
    gradients = spiral_gradients(20)[np.tile(np.arange(21), 2)]
    volumes = np.stack(list(participant.dwi_volumes(gradients, grid, np.eye(4), 20, rng)), axis=-1)
    dc.save_image(dc.Image(volumes.astype(np.int16), grid.affine), folder / "dwi.nii.gz")
    write_bvals_bvecs(gradients, folder / "dwi.bval", folder / "dwi.bvec", grid.affine)

    points = participant.to_template(grid.points(), np.eye(4))
    white, grey, csf, _ = np.moveaxis(values_at(head.tissues, points), -1, 0)
    brain = dc.Image(white + grey + csf > 0.5, grid.affine)
    left = points[..., 0] < 0
    labels = LabelImage(brain.with_data(values_at(head.labels.image, points, 0)), head.labels.names)
    anatomy = Anatomy(brain, brain.with_data(grey), brain.with_data(csf))
    left_masks = make_masks(labels, points, anatomy, SCHEME, dc.Settings().masking)["L"]
    masks = {
        "mask": brain.with_data(brain.data & left),
        "seeds": left_masks.seeds,
        "stop": left_masks.stop,
    }
    for name, mask in (masks | dict(zip(TARGET_NAMES, left_masks.targets, strict=True))).items():
        dc.save_image(mask, folder / f"{name}.nii.gz")
    return folder / "dwi.nii.gz"


def simulate_voxels(folder: Path, n_thousands: int, shells: tuple[int, ...]) -> list[object]:
    """Write voxels of crossing fibres in 64 volumes, and return the arguments to `fit` them."""
    rng = np.random.default_rng(0)
    gradients = spiral_gradients(60 // len(shells), shells, 4)
    directions = rng.normal(size=(1000 * n_thousands, 2, 3))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    signal = add_rician_noise(sticks_signal(gradients, directions, 0.3, 1.2e-3), 0.05, rng)
    mask = dc.Image(np.ones((n_thousands, 25, 40), bool), np.eye(4))
    return [
        dc.save_image(mask.filled(signal), folder / "voxels.nii"),
        folder / "voxels",
        *("--grad", write_gradient_table(gradients, folder / "voxels.b")),
        *("--mask", dc.save_image(mask, folder / "all.nii")),
    ]


def track_arguments(masks: Path, scratch: Path) -> list[object]:
    """Return the `track` command that counts streamlines from the seeds to each target."""
    return [
        *("track", scratch / "fit", scratch / "track"),
        *("--seeds", masks / "seeds.nii.gz", "--stop", masks / "stop.nii.gz"),
        *("--targets", *(masks / f"{name}.nii.gz" for name in TARGET_NAMES)),
    ]


def fsl_seconds(dwi: Path, masks: Path, scratch: Path) -> tuple[float, float, str]:
    """Return FSL's seconds to fit and to track, and whether they were measured or only stated.

    They are measured if xfibres and probtrackx2 are installed.
    """
    mask, seeds = (dc.load_mask(masks / f"{name}.nii.gz") for name in ("mask", "seeds"))
    if not (shutil.which("xfibres") and shutil.which("probtrackx2")):
        n_volumes = len(find_scan_files(dwi).inspect()[1])
        fit = mask.data.sum() * FSL_MS_PER_VOXEL_42 / 1e3 * n_volumes / 42
        return fit, seeds.data.sum() * 5000 * FSL_US_PER_STREAMLINE / 1e6, "stated, not measured"
    fit = scratch / "bedpostx"
    targets = scratch / "targets.txt"
    measure_dti_connect(
        "fit", dwi, fit, "--mask", masks / "mask.nii.gz", "--fibres", 1, "--bedpostx"
    )
    targets.write_text("".join(f"{masks / name}.nii.gz\n" for name in TARGET_NAMES))
    brain_mask = masks / "mask.nii.gz"
    fitting = measure(
        *("xfibres", "-k", dwi, "-m", brain_mask, "-r", fit / "bvecs", "-b", fit / "bvals"),
        f"--ld={scratch / 'xfibres'}",
        *("--nf=1", "--model=1", "--bi=1000", "--nj=1250", "--se=25", "--cnonlinear"),
    )
    tracking = measure(
        *("probtrackx2", "-s", fit / "merged", "-m", brain_mask, "-x", masks / "seeds.nii.gz"),
        f"--targetmasks={targets}",
        f"--stop={masks / 'stop.nii.gz'}",
        f"--dir={scratch / 'fsl'}",
        *("--os2t", "--opd", "--loopcheck", "-P", 5000),
    )
    return fitting.seconds, tracking.seconds, "measured"


def mrtrix_rate(dwi: Path, masks: Path, scratch: Path) -> float:
    """Return the steps per second of tckgen's Tensor_Prob, with our step, angle and masks."""
    import nibabel as nib

    table = write_gradient_table(find_scan_files(dwi).inspect()[1], scratch / "grad.b")
    cost = measure(
        *("tckgen", dwi, scratch / "x.tck", "-algorithm", "Tensor_Prob", "-grad", table),
        *("-seed_image", masks / "seeds.nii.gz", "-mask", masks / "mask.nii.gz", "-step", 0.5),
        *("-angle", 78, "-cutoff", 0.01, "-minlength", 0, "-seeds", 10_000, "-select", 0),
        *("-nthreads", 0, "-quiet", "-force"),
    )
    return nib.streamlines.load(scratch / "x.tck").streamlines.total_nb_rows / cost.seconds


def dipy_rate(dwi: Path, masks: Path) -> float:
    """Return the steps per second of DIPY's probabilistic tracker on tensor ODFs, fit excluded."""
    from dipy.core.gradients import gradient_table
    from dipy.data import small_sphere
    from dipy.reconst.dti import TensorModel
    from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
    from dipy.tracking.tracker import probabilistic_tracking

    scan = dc.load_scan(dwi)
    mask, seeds, stop = (
        dc.load_mask(masks / f"{name}.nii.gz") for name in ("mask", "seeds", "stop")
    )
    vectors = scan.gradients.bvecs @ (mask.affine[:3, :3] / mask.grid.voxel_size)
    model = TensorModel(gradient_table(scan.gradients.bvals, bvecs=vectors), fit_method="OLS")
    odfs = np.nan_to_num(model.fit(scan.image.data, mask=mask.data).odf(small_sphere))
    start = time.perf_counter()
    lines = probabilistic_tracking(
        np.tile(seeds.true_points(), (20, 1)),
        BinaryStoppingCriterion(mask.data & ~stop.data),
        mask.affine,
        sf=odfs,
        sphere=small_sphere,
        step_size=0.5,
        max_angle=78,
        min_len=1,
        nbr_threads=1,
    )
    return sum(map(len, lines)) / (time.perf_counter() - start)


def compare_with_fsl(dwi: Path, masks: Path, scratch: Path) -> dict[tuple[object, str, int], Cost]:
    """Print the cost of `fit` and `track`, and return it by command, SIMD level and threads."""
    fsl_fit, fsl_track, source = fsl_seconds(dwi, masks, scratch)
    fit = ["fit", dwi, scratch / "fit", "--mask", masks / "mask.nii.gz", "--fibres", 1]
    track = track_arguments(masks, scratch)
    configurations = [(level, 1) for level in supported_levels()]
    configurations.append((supported_levels()[-1], 2))
    rows = []
    costs = {}
    for command, fsl in ((fit, fsl_fit), (track, fsl_track)):
        for level, threads in configurations:
            cost = measure_dti_connect(*command, threads=threads, level=level)
            costs[command[0], level, threads] = cost
            figures = f"{cost.seconds:.2f}", f"{cost.megabytes:.0f}", f"{fsl / cost.seconds:.0f}"
            rows.append([command[0], level, threads, *figures])
    print(f"Whole commands. FSL takes {fsl_fit:.0f} s and {fsl_track:.0f} s ({source}).")
    print_table(["command", "SIMD", "threads", "s", "MB", "x FSL"], rows)
    return costs


def compare_trackers(dwi: Path, masks: Path, scratch: Path, track_seconds: float) -> None:
    """Print the steps per second of our last `track`, of DIPY and of MRtrix3 if it is installed."""
    n_steps = json.loads((scratch / "track/track.json").read_text())["Steps"]
    our_rate = n_steps / track_seconds
    rates = {"dti-connect": our_rate, "DIPY probabilistic": dipy_rate(dwi, masks)}
    if shutil.which("tckgen"):
        rates["MRtrix3 Tensor_Prob"] = mrtrix_rate(dwi, masks, scratch)
    print("\nTrackers on one thread. Their algorithms differ, so only the steps are compared.")
    print_table(
        ["tracker", "M steps/s", "ratio"],
        [[name, f"{rate / 1e6:.2f}", f"{our_rate / rate:.0f}"] for name, rate in rates.items()],
    )


def compare_threads(masks: Path, scratch: Path, costs: dict[tuple[object, str, int], Cost]) -> None:
    """Print how much faster two threads are than one, at the widest SIMD level."""
    widest = supported_levels()[-1]
    long_track = [*track_arguments(masks, scratch), "--streamlines", 40_000]
    one_thread = measure_dti_connect(*long_track, threads=1).seconds
    two_threads = measure_dti_connect(*long_track, threads=2).seconds
    gains = {
        name: costs[name, widest, 1].seconds / costs[name, widest, 2].seconds
        for name in ("fit", "track")
    }
    print(
        f"\nTwo threads against one: fit {gains['fit']:.2f}, track {gains['track']:.2f}, "
        f"track with 40,000 streamlines a seed {one_thread / two_threads:.2f}."
    )


def compare_numbers_of_sticks(scratch: Path) -> None:
    """Print the time per voxel of the ball-and-stick fit with one, two and three sticks."""
    n_thousands = 8
    rows = []
    for fibres, shells in ((1, (1000,)), (2, (1000,)), (3, (1000, 2000))):
        arguments = simulate_voxels(scratch, n_thousands, shells)
        ms = measure_dti_connect("fit", *arguments, "--fibres", fibres).seconds / n_thousands
        rows.append([fibres, len(shells), f"{ms:.2f}", f"{FSL_MS_PER_VOXEL[fibres] / ms:.0f}"])
    print("\nWhole `fit` of 8000 simulated voxels of 64 volumes, against FSL's stated figures.")
    print_table(["sticks", "shells", "ms a voxel", "x FSL"], rows)


def compare(dwi: Path, masks: Path, scratch: Path) -> None:
    """Print every comparison: with FSL, with other trackers, of threads and of sticks."""
    costs = compare_with_fsl(dwi, masks, scratch)
    compare_trackers(dwi, masks, scratch, costs["track", supported_levels()[-1], 1].seconds)
    compare_threads(masks, scratch, costs)
    compare_numbers_of_sticks(scratch)


def scaling(dwi: Path, masks: Path, scratch: Path) -> None:
    """Print how time and memory grow with the number of voxels and of streamlines."""
    measure_dti_connect("fit", dwi, scratch / "fit", "--mask", masks / "mask.nii.gz", threads=2)
    rows = []
    for thousands in (10, 32, 100):
        cost = measure_dti_connect(
            "fit", *simulate_voxels(scratch, thousands, (1000,)), "--fibres", 1
        )
        rows.append(
            [f"fit, {thousands},000 voxels", f"{cost.seconds:.2f}", f"{cost.megabytes:.0f}"]
        )
    for streamlines in (5000, 16_000, 50_000):
        cost = measure_dti_connect(*track_arguments(masks, scratch), "--streamlines", streamlines)
        rows.append(
            [f"track, {streamlines:,} a seed", f"{cost.seconds:.2f}", f"{cost.megabytes:.0f}"]
        )
    print_table(["whole command, one thread", "s", "MB"], rows)


def main() -> None:
    """Run the benchmark that the command line asks for, in a temporary folder."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--dwi", type=Path, help="a scan to time, instead of a simulated one")
    parser.add_argument("--masks", type=Path, metavar="DIR", help="the folder of its masks")
    parser.add_argument(
        "--scaling", action="store_true", help="time larger fits and more streamlines"
    )
    arguments = parser.parse_args()
    if bool(arguments.dwi) != bool(arguments.masks):
        parser.error("give both --dwi and --masks, or neither")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        dwi = arguments.dwi or simulate_case(scratch)
        masks = arguments.masks or scratch
        if arguments.scaling:
            scaling(dwi, masks, scratch)
        else:
            compare(dwi, masks, scratch)


if __name__ == "__main__":
    main()
