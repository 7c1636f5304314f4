"""Time the participant level on datasets, beside another installation if one is given.

python benchmarks/whole_runs.py DATASET... [--against OTHER/bin/python]
"""

import argparse
import sys
import tempfile
from pathlib import Path

from measuring import seconds_and_gb


def main() -> None:
    """Run the participant level on each dataset, and print its time and peak memory."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("datasets", type=Path, nargs="+", metavar="DATASET")
    parser.add_argument(
        "--against", type=Path, metavar="PYTHON", help="the Python of another installation to time"
    )
    arguments = parser.parse_args()
    pythons = {"this": Path(sys.executable), "other": arguments.against}
    for dataset in arguments.datasets:
        times = []
        for name, python in pythons.items():
            if python:
                with tempfile.TemporaryDirectory() as folder:
                    command = [python.absolute(), "-m", "dti_connect", dataset.absolute()]
                    seconds, gb = seconds_and_gb([*command, "out", "participant"], cwd=folder)
                times.append(seconds)
                print(f"{dataset.name}, {name}: {seconds:.1f} s, {gb:.2f} GB", flush=True)
        if arguments.against:
            print(f"{dataset.name}: {times[0] / times[1]:.2f} of the other's time")


if __name__ == "__main__":
    main()
