"""Time the group level on many results, made from those of a finished run.

    python benchmarks/cohort.py demo/derivatives --results 1000

Forty variants are moved by up to 2 mm along each axis, so that they spread as people do, and are
then linked over and over.
"""

import argparse
import os
import sys
import tempfile
from itertools import cycle
from pathlib import Path

import numpy as np
from measuring import measure

from dti_connect.derivatives.results import Result, find_results
from dti_connect.io.nifti import inspect_image, read_volumes, save_volumes

N_VARIANTS = 40


def write_variant(result: Result, folder: Path, label: str, shift: np.ndarray) -> None:
    for path in result.sidecar.parent.glob(f"{result.name}_*"):
        copy = folder / path.name.replace(result.name, label)
        if path in result.images():
            grid, n_volumes = inspect_image(path)
            moved = (np.roll(v.data, shift, (0, 1, 2)) for v in read_volumes(path))
            shape, dtype = (
                (grid.shape, "i2") if n_volumes == 1 else ((*grid.shape, n_volumes), "f4")
            )
            save_volumes(moved, shape, dtype, grid.affine, copy)
        else:
            os.link(path, copy)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("derivatives", type=Path)
    parser.add_argument("--results", type=int, default=1000)
    arguments = parser.parse_args()
    rng, results = np.random.default_rng(0), cycle(find_results(arguments.derivatives))
    with tempfile.TemporaryDirectory(dir=arguments.derivatives.parent) as name:
        for number in range(arguments.results):
            label, like = f"sub-{number:04d}", f"sub-{number % N_VARIANTS:04d}"
            folder = Path(name, label, "dwi")
            folder.mkdir(parents=True)
            if label == like:
                write_variant(next(results), folder, label, rng.integers(-2, 3, 3))
            else:
                for path in Path(name, like, "dwi").iterdir():
                    os.link(path, folder / path.name.replace(like, label))
        cost = measure([sys.executable, "-m", "dti_connect", f"{name}.bids", name, "group"])
        print(f"{arguments.results} results: {cost}")


if __name__ == "__main__":
    main()
