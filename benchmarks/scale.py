"""Time the indexing of a large dataset and the building of its graphs, through --dry-run.

    python benchmarks/scale.py demo/bids 100 1000

The dataset's first participant is linked over and over.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import measure


def main(source: Path, sizes: list[int]) -> None:
    first = min(source.glob("sub-*"))
    for size in sizes:
        with tempfile.TemporaryDirectory(dir=source.parent) as name:
            for path in first.rglob("*.*"):
                for number in range(size):
                    relative = str(path.relative_to(source)).replace(
                        first.name, f"sub-{number:04d}"
                    )
                    link = Path(name, "bids", relative)
                    link.parent.mkdir(parents=True, exist_ok=True)
                    os.link(path, link)
            command = [sys.executable, "-m", "dti_connect", f"{name}/bids", f"{name}/out"]
            cost = measure([*command, "participant", "--dry-run"], stdout=subprocess.DEVNULL)
            print(f"{size} participants: {cost}")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), list(map(int, sys.argv[2:])))
