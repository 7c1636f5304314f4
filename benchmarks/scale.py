"""Time the indexing of a large dataset and the building of its workflows, through --dry-run.

    python benchmarks/scale.py demo/bids 100 1000

Every participant of the large dataset is a hard link to the given dataset's first participant.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import measure


def link_participants(source: Path, bids_dir: Path, n_participants: int) -> None:
    """Fill a BIDS folder with participants whose files are links to those of `source`'s first."""
    first = min(source.glob("sub-*"))
    for path in first.rglob("*.*"):
        name = str(path.relative_to(source))
        for number in range(n_participants):
            link = bids_dir / name.replace(first.name, f"sub-{number:04d}")
            link.parent.mkdir(parents=True, exist_ok=True)
            os.link(path, link)


def main() -> None:
    """Time a dry run of the participant level for each size of dataset."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR")
    parser.add_argument("sizes", type=int, nargs="+", metavar="N", help="numbers of participants")
    arguments = parser.parse_args()
    for size in arguments.sizes:
        with tempfile.TemporaryDirectory(dir=arguments.bids_dir.parent) as folder:
            link_participants(arguments.bids_dir, Path(folder, "bids"), size)
            command = [sys.executable, "-m", "dti_connect", f"{folder}/bids", f"{folder}/out"]
            cost = measure([*command, "participant", "--dry-run"], stdout=subprocess.DEVNULL)
            print(f"{size} participants: {cost}")


if __name__ == "__main__":
    main()
