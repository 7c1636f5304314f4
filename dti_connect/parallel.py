"""Threads over chunks of work whose kernels release the GIL."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

Progress = Callable[[int, int], None]
"""Called with the work done so far and the total."""

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

CGROUP = Path("/sys/fs/cgroup")


def _numbers_in(*names: str) -> list[int]:
    """The integers in these cgroup files; none where a file is absent or says 'max'."""
    try:
        return [int(word) for name in names for word in (CGROUP / name).read_text().split()]
    except (OSError, ValueError):
        return []


def available_cpus() -> int:
    """The CPUs of this allocation or container, which may be fewer than the host's."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    quota = _numbers_in("cpu.max") or _numbers_in("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
    if quota and quota[0] > 0:
        limits.append(math.ceil(quota[0] / quota[1]))
    if os.environ.get("SLURM_CPUS_PER_TASK", "").isdigit():
        limits.append(int(os.environ["SLURM_CPUS_PER_TASK"]))
    return max(1, min(limits))


def available_memory_gb() -> float:
    """The memory of this allocation or container, which may be less than the host's."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += _numbers_in("memory.max") + _numbers_in("memory/memory.limit_in_bytes")
    for name, count in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", available_cpus())):
        megabytes = os.environ.get(name, "")
        if megabytes.isdigit() and int(megabytes):
            limits.append(int(megabytes) * count * 2**20)
    return min(limits) / 2**30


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


def slices(total: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, total)) for start in range(0, total, size))
