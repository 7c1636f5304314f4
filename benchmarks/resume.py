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

ONE_PARTICIPANT = ("participant", "--participant-label", "01", "--nprocs", "1")
MAX_DISK_BYTES = 200e6


def resumes_after_kill(study: Path, number: int, seconds: float) -> bool:
    """Kill a run within `seconds`, and return whether a rerun gives the uninterrupted result.

    `number` seeds the moment of the kill. It also alternates between the engines, and between
    killing the main process and killing the whole process group.
    """
    out = study / f"killed{number}"
    moment = random.Random(number).uniform(0.05, 0.95) * seconds
    engine = "pydra" if number % 2 else "nipype"
    kill = os.killpg if number // 2 % 2 else os.kill
    flags = (*ONE_PARTICIPANT, "--engine", engine)
    with subprocess.Popen(
        command(study, out, *flags), start_new_session=True, stderr=subprocess.DEVNULL
    ) as process:
        time.sleep(moment)
        kill(process.pid, signal.SIGKILL)
    if process.returncode == 0:  # the run finished before the kill, so try an earlier moment
        shutil.rmtree(out)
        return resumes_after_kill(study, number, seconds / 2)
    run(study, out, *flags)
    same = not differing(out, study / "whole") and process.returncode == -signal.SIGKILL
    print(
        f"{engine} killed at {moment:.1f} s: {'same result' if same else 'NOT SHOWN'}",
        flush=True,
    )
    shutil.rmtree(out)
    return same


def resumes_after_full_disk(study: Path, disk: Path, free_bytes: int, engine: str) -> bool:
    """Let a run fill the disk, and return whether a rerun gives the uninterrupted result."""
    out = disk / "out"
    filler = disk / "filler"
    filler.write_bytes(bytes(shutil.disk_usage(disk).free - free_bytes))
    printed = run(study, out, *ONE_PARTICIPANT, "--engine", engine, status=1)
    filler.unlink()
    run(study, out, *ONE_PARTICIPANT, "--engine", engine)
    same = not differing(out, study / "whole") and "No space left" in printed
    print(
        f"{engine} with {free_bytes / 1e6:.1f} MB free: {'same result' if same else 'NOT SHOWN'}",
        flush=True,
    )
    shutil.rmtree(out)
    return same


def main() -> None:
    """Interrupt many runs, and exit with status 1 unless all resume to the same result."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("work", type=Path, metavar="WORK")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--small-disk", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    disk = arguments.small_disk
    if disk and shutil.disk_usage(disk).total > MAX_DISK_BYTES:
        sys.exit(
            f"{disk} is on a large file system, which this would fill. Mount a small one there."
        )
    study = write_study(arguments.work.absolute())
    started = time.monotonic()
    run(study, study / "whole", *ONE_PARTICIPANT)
    seconds = time.monotonic() - started
    with ThreadPoolExecutor(2) as pool:
        same = list(
            pool.map(lambda n: resumes_after_kill(study, n, seconds), range(arguments.kills))
        )
    size = sum(path.stat().st_size for path in (study / "whole").rglob("*") if path.is_file())
    if disk:
        for fraction, engine in [(0.3, "nipype"), (0.6, "pydra"), (0.9, "nipype")]:
            same.append(resumes_after_full_disk(study, disk, int(fraction * size), engine))
    print(f"{sum(same)} of {len(same)} ended in the uninterrupted result.")
    sys.exit(not all(same))


if __name__ == "__main__":
    main()
