"""Compare the BIDS App's collapsed sampler with the exact one, on simulated voxels and whole scans.

    python benchmarks/samplers.py
    python benchmarks/samplers.py DATASET... [--fibres N] [--seeds N]

Without a dataset, it fits simulated voxels. With one, it runs the participant level with each
sampler and compares the first scan. Several seeds show how far the exact one differs from itself.
"""

import argparse
import tempfile
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

import dti_connect as dc
from dti_connect.derivatives.results import Result, find_results
from dti_connect.io.gradients import Gradients
from dti_connect.io.scans import Scan
from dti_connect.orientation.fitting import sample_orientations
from dti_connect.orientation.scan_voxels import ScanVoxels
from dti_connect.parallel import available_cpus
from dti_connect.simulate.signal import add_rician_noise, spiral_gradients, sticks_signal

N_VOXELS = 2000
LEAST_FRACTION = 0.05
"""A fibre counts as found if its mean volume fraction exceeds this."""
ACQUISITIONS = {
    "30 directions": spiral_gradients(30, n_unweighted=3),
    "64 directions": spiral_gradients(64, n_unweighted=4),
    "2 x 50 directions": spiral_gradients(50, (1000, 2000), 5),
}
SNRS = (20, 45)
FIBRES = {
    "one, strong": ([(1, 0, 0)], [0.6]),
    "one, weak": ([(1, 0, 0)], [0.2]),
    "90 degrees": ([(1, 0, 0), (0, 1, 0)], [0.3, 0.3]),
    "60 degrees": ([(1, 0, 0), (0.5, 0.75**0.5, 0)], [0.3, 0.3]),
    "45 degrees": ([(1, 0, 0), (0.5**0.5, 0.5**0.5, 0)], [0.3, 0.3]),
    "unequal": ([(1, 0, 0), (0.17, 0.9854, 0)], [0.45, 0.15]),
    "three": (np.eye(3), [0.2, 0.2, 0.2]),
}
"""The directions and volume fractions of each simulated voxel, before it is turned at random."""


def score_voxels(
    gradients: Gradients, snr: float, fibres: str, settings: dc.FitSettings, *, collapsed: bool
) -> dict[str, float]:
    """Fit simulated voxels, and return the percentages of them in which each outcome holds."""
    rng = np.random.default_rng(0)
    axes, fractions = FIBRES[fibres]
    truth = np.array(axes) @ Rotation.random(N_VOXELS, rng).as_matrix()
    spread = 0.5 if len(gradients.shells) > 1 else 0.0
    clean = sticks_signal(gradients, truth, fractions, 1.4e-3, spread)
    image = dc.Image(add_rician_noise(clean, 1 / snr, rng)[:, None, None], np.eye(4))
    mask = image.with_data(np.ones((N_VOXELS, 1, 1), bool))
    maps = sample_orientations(
        ScanVoxels.of_scan(Scan(image, gradients), mask),
        settings,
        collapsed=collapsed,
        n_threads=available_cpus(),
    ).maps
    cosines = np.abs(np.einsum("vki,vi->vk", truth, maps["direction1"])).max(axis=1)
    outcomes = {
        "found": maps.get(f"fraction{len(axes)}", np.nan) > LEAST_FRACTION,
        "false": maps.get(f"fraction{len(axes) + 1}", np.nan) > LEAST_FRACTION,
        "in cone": cosines > np.cos(np.radians(maps["cone1"])),
    }
    return {name: 100 * held.mean() if np.ndim(held) else np.nan for name, held in outcomes.items()}


def compare_on_voxels() -> None:
    """Print how often each sampler finds the fibres, adds a false one, and covers the truth."""
    samplers = {
        "collapsed": (dc.FitSettings(), True),
        "exact": (dc.FitSettings(), False),
        "exact, short": (dc.FitSettings(burn_in=500, thinning=10), False),
    }
    scores = pd.DataFrame(
        {"fibres": fibres, "sampler": name}
        | score_voxels(gradients, snr, fibres, settings, collapsed=collapsed)
        for gradients in ACQUISITIONS.values()
        for snr in SNRS
        for fibres in FIBRES
        if fibres != "three" or len(gradients.shells) > 1
        for name, (settings, collapsed) in samplers.items()
    )
    print(f"Per cent of voxels, averaged over {', '.join(ACQUISITIONS)} and SNRs of {SNRS}:")
    print(scores.groupby(["fibres", "sampler"], sort=False).mean().round(1).to_string())


def agreement(result: Result, reference: Result) -> dict[str, float]:
    """Return the overlap of two results' parcels, and median differences between their measures."""
    ours, theirs = (dc.load_image(each.file("dseg")).data for each in (result, reference))
    shared = np.count_nonzero((ours == theirs) & (ours > 0))
    row = {"TAO": shared / (np.count_nonzero(ours) + np.count_nonzero(theirs) - shared)}
    ours, theirs = (pd.read_csv(each.file("stats"), sep="\t") for each in (result, reference))
    for measure in ("connection", "path_fa"):
        row[f"{measure}, %"] = 100 * (ours[measure] / theirs[measure] - 1).abs().median()
    return row


def compare_on_dataset(dataset: Path, fibres: int | None, n_seeds: int) -> None:
    """Run the participant level with each sampler, and print how closely the results agree."""
    with tempfile.TemporaryDirectory() as folder:

        def result_of(seed: int, *, collapsed: bool) -> Result:
            given = {"fit.fibres": fibres, "shortcuts.short_chains": collapsed, "random_seed": seed}
            out_dir = Path(folder, f"{collapsed}{seed}")
            dc.run_participants(dataset, out_dir, settings=dc.load_settings(None, given))
            return find_results(out_dir)[0]

        collapsed = [result_of(seed, collapsed=True) for seed in range(n_seeds)]
        exact = [result_of(seed, collapsed=False) for seed in range(n_seeds)]
        pairs_by_title = {
            "collapsed against exact": product(collapsed, exact),
            "exact against exact": combinations(exact, 2),
        }
        for title, pairs in pairs_by_title.items():
            if rows := [agreement(*pair) for pair in pairs]:
                print(f"{dataset.name}, {title}:")
                print(pd.DataFrame(rows).agg(["mean", "min", "max"]).round(3), flush=True)


def main() -> None:
    """Compare the samplers on the datasets that are named, or else on simulated voxels."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("datasets", type=Path, nargs="*", metavar="DATASET")
    parser.add_argument("--fibres", type=int, metavar="N")
    parser.add_argument("--seeds", type=int, default=1, metavar="N")
    arguments = parser.parse_args()
    for dataset in arguments.datasets:
        compare_on_dataset(dataset, arguments.fibres, arguments.seeds)
    if not arguments.datasets:
        compare_on_voxels()


if __name__ == "__main__":
    main()
