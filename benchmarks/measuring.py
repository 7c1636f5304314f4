"""Helpers for the benchmarks: measure a command's time and memory, and run a script's parts."""

import argparse
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

_SAMPLING_SECONDS = 0.2


def seconds_and_gb(command: list[str], **options) -> tuple[float, float]:
    """Run a command, and return its wall time and the peak memory of all its processes together.

    `options` are passed to ``subprocess.Popen``. If the command fails, exit with its status.
    """
    started = time.perf_counter()
    peak_bytes = 0
    with subprocess.Popen(command, **options) as child:
        while child.poll() is None:
            with suppress(psutil.NoSuchProcess):
                root = psutil.Process(child.pid)
                processes = [root, *root.children(recursive=True)]
                resident_bytes = sum(process.memory_info().rss for process in processes)
                peak_bytes = max(peak_bytes, resident_bytes)
            time.sleep(_SAMPLING_SECONDS)
    if child.returncode:
        raise SystemExit(child.returncode)
    return time.perf_counter() - started, peak_bytes / 1e9


def measure(command: list[str], **options) -> str:
    """Run a command, and return its wall time and peak memory as text."""
    seconds, gb = seconds_and_gb(command, **options)
    return f"{seconds:.0f} s, {gb:.1f} GB over all processes"


def run_parts(description: str, *functions: Callable[[Path, Path], None]) -> None:
    """Parse ``DATA WORK [--only PART...]``, and call each chosen function with the two folders."""
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("work", type=Path, metavar="WORK")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments.data, arguments.work)
