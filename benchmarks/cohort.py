"""Time the group level on many results, made from those of a finished run.

    python benchmarks/cohort.py demo/derivatives --results 1000

Forty variants are shifted by up to 2 mm along each axis, so that they vary as participants do. All
further results are hard links to those forty.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import measure

from dti_connect.derivatives.results import Result, find_results
from dti_connect.io.nifti import inspect_image, read_volumes, save_volumes

N_VARIANTS = 40


def save_shifted(path: Path, copy: Path, shift: np.ndarray) -> None:
    """Save a copy of an image that is shifted by a whole number of voxels along each axis."""
    grid, n_volumes = inspect_image(path)
    shifted = (np.roll(volume.data, shift, (0, 1, 2)) for volume in read_volumes(path))
    if n_volumes == 1:
        save_volumes(shifted, grid.shape, "i2", grid.affine, copy)
    else:
        save_volumes(shifted, (*grid.shape, n_volumes), "f4", grid.affine, copy)


def write_participant(result: Result, source: Path, out: Path, number: int) -> None:
    """Write a result again under a new participant label, as a shifted variant or a link to one.

    The anatomical files are included, so that the group level measures common pathways too.
    """
    original = result.participant
    label = f"sub-{number:04d}"
    variant = f"sub-{number % N_VARIANTS:04d}"
    shift = np.random.default_rng(number).integers(-2, 3, 3)
    for name in {*result.record["Files"], str(result.sidecar.relative_to(source))}:
        path = source / name
        copy = out / name.replace(original, label)
        copy.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".json":
            copy.write_text(path.read_text().replace(original, label))
        elif label != variant:
            os.link(out / name.replace(original, variant), copy)
        elif path in (*result.images(), result.raw_proportions()):
            save_shifted(path, copy, shift)
        else:
            os.link(path, copy)


def main() -> None:
    """Build the large cohort in a temporary folder, and time the group level on it."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("derivatives", type=Path)
    parser.add_argument("--results", type=int, default=1000)
    arguments = parser.parse_args()
    source = arguments.derivatives.resolve()
    results = find_results(source)
    with tempfile.TemporaryDirectory(dir=source.parent) as name:
        for number in range(arguments.results):
            result = results[number % N_VARIANTS % len(results)]
            write_participant(result, source, Path(name), number)
        cost = measure([sys.executable, "-m", "dti_connect", f"{name}.bids", name, "group"])
        print(f"{arguments.results} results: {cost}")


if __name__ == "__main__":
    main()
