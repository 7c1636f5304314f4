"""What this process may use, and threads over chunks of work whose kernels release the GIL."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

Progress = Callable[[int, int], None]
"""Called with the work done so far and the total."""

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

CGROUP, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _cgroup_numbers(controller: str, *names: str) -> Iterator[list[int]]:
    """The integers in these files, for this process's control group and each one above it."""
    folders = {CGROUP, CGROUP / controller}
    with suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(controller if controllers else "", path.lstrip("/"))
                folders |= {CGROUP / folder for folder in (own, *own.parents)}
    for folder in folders:
        with suppress(OSError, ValueError):  # no such file, or 'max'
            yield [int(word) for name in names for word in (folder / name).read_text().split()]


def _allocated(*names: str) -> list[int]:
    """The positive numbers that a scheduler has put in these variables."""
    values = (os.environ.get(name, "") for name in names)
    return [int(value) for value in values if value.isdigit() and int(value)]


def available_cpus() -> int:
    """The CPUs of this allocation or container, which may be fewer than the host's."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        limits += [math.ceil(q / period) for q, period in _cgroup_numbers("cpu", *names) if q > 0]
    return min(
        limits
        + _allocated("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "NCPUS", "PBS_NUM_PPN")
    )


def available_memory_gb() -> float:
    """The memory of this allocation or container, which may be less than the host's."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [limit for found in _cgroup_numbers("memory", name) for limit in found]
    limits += [mb * 2**20 for mb in _allocated("SLURM_MEM_PER_NODE")]
    limits += [mb * 2**20 * available_cpus() for mb in _allocated("SLURM_MEM_PER_CPU")]
    return min(limits) / 2**30


def limit_library_threads() -> None:
    """The kernels bring their own threads; a library's pool would only compete with them.

    It must be called before NumPy is imported.
    """
    for library in ("OMP", "OPENBLAS", "MKL", "NUMEXPR"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"


def map_chunks(
    work: Callable[[Chunk], Result], chunks: Iterable[Chunk], n_threads: int
) -> Iterator[Result]:
    """Yield ``work(chunk)`` in order. Few chunks are queued, so Ctrl-C is prompt."""
    if n_threads <= 1:
        yield from map(work, chunks)
        return
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(n_threads)
    try:
        for chunk in chunks:
            pending.append(pool.submit(work, chunk))
            if len(pending) > 3 * n_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _helpers(count: int, _process: int) -> ThreadPoolExecutor:
    """By process, since a forked one inherits none of the threads."""
    return ThreadPoolExecutor(count)


def in_parts(work: Callable[[int, int], None], total: int, n: int) -> None:
    """Call ``work(start, stop)`` on `n` threads that stay, for work of a millisecond or so."""
    ends = [total * part // n for part in range(n + 1)]
    parts = list(pairwise(ends))
    others = [_helpers(n - 1, os.getpid()).submit(work, *part) for part in parts[1:]]
    work(*parts[0])
    for other in others:
        other.result()


def slices(total: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, total)) for start in range(0, total, size))
