"""What the engines share: how they are called, and how they explain a failure."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Protocol

from ..workflows.graph import cpu_seconds
from .jobs import JobFiles, Workers
from .plan import Plan
from .schedulers import PluginFile

KILLED = (
    "A worker was killed, most likely for lack of memory. Run the same command again with a "
    "lower --nprocs or --mem-gb: finished steps are kept."
)
LOST = (
    "Its job ended without a result: it was refused or cancelled, or ran out of memory or time. "
    "See {log}. "
    "Change the plugin file's `margin` if need be, and run the same command again."
)
_EXPLAINED = re.compile(r"^\s*dti_connect\.errors\.\w+: (.*)", re.MULTILINE)
_SYSTEM = re.compile(r"^\s*\w*Error: \[Errno \d+\] (.*)", re.MULTILINE)

logger = logging.getLogger("nipype.workflow")


class Observer(Protocol):
    """Steps are named by their dotted place in the workflow."""

    def note(self, message: str) -> None: ...
    def started(self, step: str) -> None: ...
    def finished(self, step: str, warnings: list[str]) -> None: ...
    def failed(self, step: str, message: str) -> None: ...


class Engine:
    """`n_procs` and `memory_gb` bound what runs on this machine."""

    def __init__(
        self,
        observer: Observer,
        log: Path,
        options: PluginFile,
        n_procs: int,
        memory_gb: float,
        workers: Workers | None = None,
    ) -> None:
        self.observer, self.log, self.options = observer, log.absolute(), options
        self.n_procs, self.memory_gb = n_procs, memory_gb
        self.workers = workers or Workers(n_procs)
        self.patience: float = options.plugin_args.get("job_finished_timeout", 60)
        """Seconds that a file which another machine wrote may take to show."""
        self._numbers = count(1)

    def new_job_files(self) -> JobFiles:
        return JobFiles(self.log.with_suffix("") / f"job{next(self._numbers)}")

    def run(self, plans: Sequence[Plan]) -> None:
        """Run every step that can run. The observer hears of each that fails."""
        raise NotImplementedError

    def wait(self) -> None:
        """Wait for any work that `run` only handed over."""

    def check_acceptance(self, plans: Sequence[Plan]) -> None:
        """Ask Slurm about the largest jobs first: the plugins would not notice a refusal."""
        if self.options.is_slurm:
            needs = [(n.n_procs, n.mem_gb, cpu_seconds(n)) for plan in plans for n in plan.steps]
            by_threads, by_memory = max(needs), max(needs, key=lambda need: need[1])
            for need in {by_threads, by_memory, max(needs, key=lambda need: need[2] / need[0])}:
                self.options.try_out(need)

    def fail(self, step: str, traceback: str) -> None:
        logger.error("%s failed:\n%s", step, traceback)
        last = traceback.strip().rpartition("\n")[2].strip()
        if traceback.startswith((KILLED, LOST[:30])):
            message = traceback
        elif found := _EXPLAINED.findall(traceback):
            message = found[-1]
        elif found := _SYSTEM.findall(traceback):
            message = f"{found[-1]}. Mend that, and run the same command again."
        elif re.search("MemoryError|bad_alloc|Failed to allocate", traceback):
            message = KILLED.replace("A worker was killed, most likely for lack of", "Out of")
        else:
            message = f"{last} (this is unexpected; the details are in {self.log})"
        self.observer.failed(step, message)


class _Log(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """On a full disk the step's own error says so."""


@contextmanager
def logging_to(path: Path) -> Iterator[None]:
    path.parent.mkdir(parents=True, exist_ok=True)
    handler = _Log(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    loggers = [logging.getLogger(name) for name in ("nipype", "pydra", "asyncio")]
    before = [(each.handlers, each.propagate) for each in loggers]
    for each in loggers:
        each.handlers, each.propagate = [handler], False
    try:
        yield
    finally:
        for each, state in zip(loggers, before, strict=True):
            each.handlers, each.propagate = state
        with suppress(OSError):
            handler.close()
