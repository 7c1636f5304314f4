"""Kill runs at random moments, and fill their disk, and check that each resumes to the same result.

    python benchmarks/resume.py WORK [--kills 20] [--small-disk FOLDER]

FOLDER must be an empty file system of its own, of about 30 MB, such as a tmpfs: it is filled.
"""

import argparse
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.small_study import command, differing, run, write_study

ONE = ("participant", "--participant-label", "01", "--nprocs", "1")


def killed_and_resumed(study: Path, number: int, seconds: float) -> bool:
    """The engines take turns, and so do a kill of the main process and a kill of all."""
    out, moment = study / f"killed{number}", random.Random(number).uniform(0.05, 0.95) * seconds
    flags = (*ONE, "--engine", ("nipype", "pydra")[number % 2])
    with subprocess.Popen(
        command(study, out, *flags), start_new_session=True, stderr=subprocess.DEVNULL
    ) as process:
        time.sleep(moment)
        (os.kill, os.killpg)[number // 2 % 2](process.pid, signal.SIGKILL)
    if process.returncode == 0:  # it had finished
        shutil.rmtree(out)
        return killed_and_resumed(study, number, seconds / 2)
    run(study, out, *flags)
    same = not differing(out, study / "whole") and process.returncode == -signal.SIGKILL
    print(
        f"{flags[-1]} killed at {moment:.1f} s: {'same result' if same else 'NOT SHOWN'}",
        flush=True,
    )
    shutil.rmtree(out)
    return same


def filled_and_freed(study: Path, disk: Path, room: int, engine: str) -> bool:
    out, ballast = disk / "out", disk / "ballast"
    ballast.write_bytes(bytes(shutil.disk_usage(disk).free - room))
    printed = run(study, out, *ONE, "--engine", engine, status=1)
    ballast.unlink()
    run(study, out, *ONE, "--engine", engine)
    same = not differing(out, study / "whole") and "No space left" in printed
    print(
        f"{engine} with {room / 1e6:.1f} MB free: {'same result' if same else 'NOT SHOWN'}",
        flush=True,
    )
    shutil.rmtree(out)
    return same


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("work", type=Path, metavar="WORK")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--small-disk", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    disk = arguments.small_disk
    if disk and shutil.disk_usage(disk).total > 200e6:
        sys.exit(
            f"{disk} is on a large file system, which this would fill. Mount a small one there."
        )
    study, started = write_study(arguments.work.absolute()), time.monotonic()
    run(study, study / "whole", *ONE)
    seconds = time.monotonic() - started
    with ThreadPoolExecutor(2) as pool:
        same = list(
            pool.map(lambda n: killed_and_resumed(study, n, seconds), range(arguments.kills))
        )
    size = sum(path.stat().st_size for path in (study / "whole").rglob("*") if path.is_file())
    for share, engine in [(0.3, "nipype"), (0.6, "pydra"), (0.9, "nipype")] if disk else []:
        same.append(filled_and_freed(study, disk, int(share * size), engine))
    print(f"{sum(same)} of {len(same)} ended in the uninterrupted result.")
    sys.exit(not all(same))


if __name__ == "__main__":
    main()
