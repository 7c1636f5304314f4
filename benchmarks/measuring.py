"""The time and memory of a command, over all its processes."""

import subprocess
import time
from contextlib import suppress

import psutil


def seconds_and_gb(command: list[str], **options) -> tuple[float, float]:
    start, peak = time.perf_counter(), 0
    with subprocess.Popen(command, **options) as run:
        while run.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [root := psutil.Process(run.pid), *root.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in family))
            time.sleep(0.2)
    if run.returncode:
        raise SystemExit(run.returncode)
    return time.perf_counter() - start, peak / 1e9


def measure(command: list[str], **options) -> str:
    return "{:.0f} s, {:.1f} GB over all processes".format(*seconds_and_gb(command, **options))
