"""Time the two kernels' commands beside their peers, and print the ratios of this one run.

    python benchmarks/speed.py                       a simulated scan
    python benchmarks/speed.py --dwi DWI --masks DIR  a given scan
    python benchmarks/speed.py --scaling             time against voxels and streamlines

DIR holds mask, seeds and stop (.nii.gz) on the scan's grid, and a mask for each zone.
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
from dti_connect.simulate.person import Person, scanner_grid
from dti_connect.simulate.signal import add_rician_noise, spiral_gradients, sticks_signal
from dti_connect.space.resampling import values_at

SCHEME = load_scheme("behrens7")
ZONES = [zone.name for zone in SCHEME.zones]

# FSL 6.0.0 on one core of an AMD Zen 4: ms a voxel by sticks for 64 volumes (three sticks with
# the multi-shell model) and for the 42 of siemens_2mm; and microseconds a streamline there.
FSL_MS_A_VOXEL = {1: 44, 2: 130, 3: 337}
FSL_MS_A_VOXEL_42 = 2_362_000 / 58_860
FSL_US_A_STREAMLINE = 221e6 / 3_600_000

# A child starts with its parent's peak memory, so a small go-between runs and measures it.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float


def measure(*command: object, level: str = "") -> Cost:
    done = subprocess.run(
        [sys.executable, "-c", MEASURE, *map(str, command)],
        env={**os.environ, "DTI_CONNECT_SIMD": level},
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        sys.exit(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    return Cost(seconds, peak / (2**20 if sys.platform == "darwin" else 2**10))


def ours(*arguments: object, threads: int = 1, level: str = "") -> Cost:
    return measure(
        sys.executable, "-m", "dti_connect", *arguments, "--nprocs", threads, level=level
    )


def simulate_case(folder: Path) -> Path:
    """A scan of 42 volumes at 2 mm, with the masks of its left hemisphere."""
    rng, grid, head = np.random.default_rng(0), scanner_grid(2.0), template_head()
    person, gradients = Person.draw(rng), spiral_gradients(20)[np.tile(np.arange(21), 2)]
    volumes = np.stack(list(person.dwi_volumes(gradients, grid, np.eye(4), 20, rng)), axis=-1)
    dc.save_image(dc.Image(volumes.astype(np.int16), grid.affine), folder / "dwi.nii.gz")
    write_bvals_bvecs(gradients, folder / "dwi.bval", folder / "dwi.bvec", grid.affine)

    points = person.to_template(grid.points(), np.eye(4))
    white, grey, fluid, _ = np.moveaxis(values_at(head.tissues, points), -1, 0)
    brain, left = dc.Image(white + grey + fluid > 0.5, grid.affine), points[..., 0] < 0
    labels = LabelImage(brain.with_data(values_at(head.labels.image, points, 0)), head.labels.names)
    anatomy = Anatomy(brain, brain.with_data(grey), brain.with_data(fluid))
    found = make_masks(labels, points, anatomy, SCHEME, dc.Settings().masking)["L"]
    masks = {"mask": brain.with_data(brain.data & left), "seeds": found.seeds, "stop": found.stop}
    for name, mask in (masks | dict(zip(ZONES, found.targets, strict=True))).items():
        dc.save_image(mask, folder / f"{name}.nii.gz")
    return folder / "dwi.nii.gz"


def simulate_voxels(folder: Path, n_thousands: int, shells: tuple[int, ...]) -> list[object]:
    """Crossing fibres in 64 volumes. Returns the first arguments of `fit`."""
    rng, gradients = np.random.default_rng(0), spiral_gradients(60 // len(shells), shells, 4)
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
    return [
        *("track", scratch / "fit", scratch / "track"),
        *("--seeds", masks / "seeds.nii.gz", "--stop", masks / "stop.nii.gz"),
        *("--targets", *(masks / f"{zone}.nii.gz" for zone in ZONES)),
    ]


def fsl_seconds(dwi: Path, masks: Path, scratch: Path) -> tuple[float, float, str]:
    """The time that FSL takes to fit and to track, and how that is known."""
    mask, seeds = (dc.load_mask(masks / f"{name}.nii.gz") for name in ("mask", "seeds"))
    if not (shutil.which("xfibres") and shutil.which("probtrackx2")):
        n_volumes = len(find_scan_files(dwi).inspect()[1])
        fit = mask.data.sum() * FSL_MS_A_VOXEL_42 / 1e3 * n_volumes / 42
        return fit, seeds.data.sum() * 5000 * FSL_US_A_STREAMLINE / 1e6, "stated, not measured"
    fit, targets = scratch / "bedpostx", scratch / "targets.txt"
    ours("fit", dwi, fit, "--mask", masks / "mask.nii.gz", "--fibres", 1, "--bedpostx")
    targets.write_text("".join(f"{masks / zone}.nii.gz\n" for zone in ZONES))
    fitting = measure(
        *(
            "xfibres",
            "-k",
            dwi,
            "-m",
            masks / "mask.nii.gz",
            "-r",
            fit / "bvecs",
            "-b",
            fit / "bvals",
        ),
        f"--ld={scratch / 'xfibres'}",
        *("--nf=1", "--model=1", "--bi=1000", "--nj=1250", "--se=25", "--cnonlinear"),
    )
    tracking = measure(
        *(
            "probtrackx2",
            "-s",
            fit / "merged",
            "-m",
            masks / "mask.nii.gz",
            "-x",
            masks / "seeds.nii.gz",
        ),
        *(
            f"--targetmasks={targets}",
            f"--stop={masks / 'stop.nii.gz'}",
            f"--dir={scratch / 'fsl'}",
        ),
        *("--os2t", "--opd", "--loopcheck", "-P", 5000),
    )
    return fitting.seconds, tracking.seconds, "measured"


def mrtrix_rate(dwi: Path, masks: Path, scratch: Path) -> float:
    """Steps a second of tckgen's Tensor_Prob, with our step, limit and masks."""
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
    """Steps a second of DIPY's probabilistic tracker on tensor ODFs, without the fit."""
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


def compare(dwi: Path, masks: Path, scratch: Path) -> None:
    *fsl, source = fsl_seconds(dwi, masks, scratch)
    fit = ["fit", dwi, scratch / "fit", "--mask", masks / "mask.nii.gz", "--fibres", 1]
    track, best = track_arguments(masks, scratch), supported_levels()[-1]
    rows, costs = [], {}
    for command, peer in zip((fit, track), fsl, strict=True):
        for level, threads in [*((level, 1) for level in supported_levels()), (best, 2)]:
            cost = costs[command[0], level, threads] = ours(*command, threads=threads, level=level)
            figures = f"{cost.seconds:.2f}", f"{cost.megabytes:.0f}", f"{peer / cost.seconds:.0f}"
            rows.append([command[0], level, threads, *figures])
    print(f"Whole commands. FSL takes {fsl[0]:.0f} s and {fsl[1]:.0f} s ({source}).")
    print_table(["command", "SIMD", "threads", "s", "MB", "x FSL"], rows)

    rate = (
        json.loads((scratch / "track/track.json").read_text())["Steps"]
        / costs["track", best, 1].seconds
    )
    rates = {"dti-connect": rate, "DIPY probabilistic": dipy_rate(dwi, masks)}
    if shutil.which("tckgen"):
        rates["MRtrix3 Tensor_Prob"] = mrtrix_rate(dwi, masks, scratch)
    print("\nTrackers on one thread. Their algorithms differ, so only the steps are compared.")
    print_table(
        ["tracker", "M steps/s", "ratio"],
        [[n, f"{r / 1e6:.2f}", f"{rate / r:.0f}"] for n, r in rates.items()],
    )

    long = [ours(*track, "--streamlines", 40_000, threads=threads).seconds for threads in (1, 2)]
    gains = {
        name: costs[name, best, 1].seconds / costs[name, best, 2].seconds
        for name in ("fit", "track")
    }
    print(
        f"\nTwo threads against one: fit {gains['fit']:.2f}, track {gains['track']:.2f}, ", end=""
    )
    print(f"track with 40,000 streamlines a seed {long[0] / long[1]:.2f}.")

    rows = []
    for fibres, shells in ((1, (1000,)), (2, (1000,)), (3, (1000, 2000))):
        ms = ours("fit", *simulate_voxels(scratch, 8, shells), "--fibres", fibres).seconds / 8
        rows.append([fibres, len(shells), f"{ms:.2f}", f"{FSL_MS_A_VOXEL[fibres] / ms:.0f}"])
    print("\nWhole `fit` of 8000 simulated voxels of 64 volumes, against FSL's stated figures.")
    print_table(["sticks", "shells", "ms a voxel", "x FSL"], rows)


def scaling(dwi: Path, masks: Path, scratch: Path) -> None:
    ours("fit", dwi, scratch / "fit", "--mask", masks / "mask.nii.gz", threads=2)
    rows = []
    for thousands in (10, 32, 100):
        cost = ours("fit", *simulate_voxels(scratch, thousands, (1000,)), "--fibres", 1)
        rows.append(
            [f"fit, {thousands},000 voxels", f"{cost.seconds:.2f}", f"{cost.megabytes:.0f}"]
        )
    for streamlines in (5000, 16_000, 50_000):
        cost = ours(*track_arguments(masks, scratch), "--streamlines", streamlines)
        rows.append(
            [f"track, {streamlines:,} a seed", f"{cost.seconds:.2f}", f"{cost.megabytes:.0f}"]
        )
    print_table(["whole command, one thread", "s", "MB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--dwi", type=Path)
    parser.add_argument("--masks", type=Path, metavar="DIR")
    parser.add_argument("--scaling", action="store_true")
    arguments = parser.parse_args()
    if bool(arguments.dwi) != bool(arguments.masks):
        parser.error("--dwi and --masks go together")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        dwi, masks = arguments.dwi or simulate_case(scratch), arguments.masks or scratch
        (scaling if arguments.scaling else compare)(dwi, masks, scratch)


if __name__ == "__main__":
    main()
