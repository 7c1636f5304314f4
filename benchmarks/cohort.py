"""Time the group level on many results, made by linking those of a finished run over and over.

python benchmarks/cohort.py demo/derivatives --results 1000
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from itertools import cycle
from pathlib import Path

import psutil

from dti_connect.dataset.results import find_results


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("derivatives", type=Path)
    parser.add_argument("--results", type=int, default=1000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.derivatives.parent) as name:
        for number, result in zip(
            range(arguments.results), cycle(find_results(arguments.derivatives))
        ):
            folder = Path(name, f"sub-{number:04d}/dwi")
            folder.mkdir(parents=True)
            for path in result.sidecar.parent.glob(f"{result.name}_*"):
                os.link(path, folder / path.name.replace(result.name, f"sub-{number:04d}"))
        start, peak = time.perf_counter(), 0
        with subprocess.Popen(
            [sys.executable, "-m", "dti_connect", f"{name}.bids", name, "group"]
        ) as run:
            while run.poll() is None:
                try:
                    family = [root := psutil.Process(run.pid), *root.children(recursive=True)]
                    peak = max(peak, sum(process.memory_info().rss for process in family))
                except psutil.NoSuchProcess:
                    pass
                time.sleep(0.2)
        print(
            f"{arguments.results} results: {time.perf_counter() - start:.0f} s, {peak / 1e9:.1f} "
            "GB over all processes"
        )


if __name__ == "__main__":
    main()
