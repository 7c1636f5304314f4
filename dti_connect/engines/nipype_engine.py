"""Run a workflow with Nipype, and tell an observer what happens in plain words."""

import logging
import multiprocessing
import re
import signal
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

from nipype import Workflow
from nipype.pipeline.plugins.multiproc import MultiProcPlugin

from ..interfaces.base import Step

_KILLED = (
    "A worker was killed, most likely for lack of memory. Run the same command again with a "
    "lower --nprocs or --mem-gb: finished steps are kept."
)
_EXPLAINED = re.compile(
    r"^\s*(?:dti_connect\.errors\.\w+|OSError|PermissionError|WorkerKilled): (.*)", re.MULTILINE
)


class Observer(Protocol):
    """Steps are named by their dotted place in the workflow."""

    def planned(self, n_steps: int) -> None: ...
    def started(self, step: str) -> None: ...
    def finished(self, step: str, warnings: list[str]) -> None: ...
    def failed(self, step: str, message: str) -> None: ...


class _LocalPlugin(MultiProcPlugin):
    """MultiProc, which here survives a killed worker and keeps each failure's reason."""

    pool: ProcessPoolExecutor

    def __init__(self, observer: Observer, log: Path, **options: Any) -> None:
        super().__init__({**options, "status_callback": self._tell})
        self._observer, self._log = observer, log
        self._last_state: tuple[int, int] | None = None
        self.failed: set[str] = set()
        self._replace_pool()

    def _replace_pool(self) -> None:
        self.pool.shutdown()
        # Forking a process that has threads, as the progress display does, can deadlock.
        context = multiprocessing.get_context("spawn")
        self.pool = ProcessPoolExecutor(self.processors, context, _quieten_worker)

    def _tell(self, node: Any, status: str) -> None:
        if not isinstance(node.interface, Step) or node.fullname in self.failed:
            return
        if status == "start":
            self._observer.started(node.fullname)
        elif status == "end":
            self._observer.finished(node.fullname, node.result.outputs.warnings)

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        """Nipype collects garbage at every poll, which would keep a core busy."""
        state = int(self.proc_done.sum()), int(self.proc_pending.sum())
        if state != self._last_state:
            self._last_state = state
            super()._send_procs_to_workers(updatehash, graph)

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        try:
            task = super()._submit_job(node, updatehash)
        except BrokenProcessPool:
            self._replace_pool()
            task = super()._submit_job(node, updatehash)
        return int(task)

    def _async_callback(self, future: Future[Any]) -> None:
        """Nipype's raises if the worker died, and its result is then awaited for ever."""

    def _get_result(self, task: int) -> Any:
        future = self._task_obj[task]
        if not future.done():
            return None
        if future.exception():
            return {"result": None, "traceback": [f"WorkerKilled: {_KILLED}"]}
        return future.result()

    def _clean_queue(self, job: int, graph: Any, result: Any = None) -> Any:
        traceback = "".join(result["traceback"]) if result else ""
        if explained := _EXPLAINED.findall(traceback):
            message = explained[-1]
        else:
            last = traceback.strip().rpartition("\n")[2].strip()
            message = f"{last} (this is unexpected; the details are in {self._log})"
        self.failed.add(self.procs[job].fullname)
        self._observer.failed(self.procs[job].fullname, message)
        return super()._clean_queue(job, graph, result)

    def abort(self) -> None:
        for worker in multiprocessing.active_children():
            worker.kill()


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    logger = logging.getLogger("nipype")
    handler = logging.FileHandler(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before
        handler.close()


def _quieten_worker() -> None:
    """Failures reach the log through the main process, and Ctrl-C is handled there."""
    logging.getLogger("nipype").handlers = [logging.NullHandler()]
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def run_workflow(
    workflow: Workflow, work_dir: Path, observer: Observer, *, n_procs: int, memory_gb: float
) -> None:
    """Run every step that can run. The observer hears of each that fails."""
    work_dir = work_dir.absolute()
    logs = work_dir / "logs"
    logs.mkdir(parents=True, exist_ok=True)
    workflow.base_dir = str(work_dir)
    workflow.config["execution"].update(
        crashdump_dir=str(logs),
        crashfile_format="txt",
        remove_unnecessary_outputs=False,
        poll_sleep_duration=0.1,
        create_report=False,
        check_version=False,
    )
    observer.planned(sum(isinstance(node.interface, Step) for node in workflow._get_all_nodes()))
    with _logging_to(logs / "nipype.log"):
        plugin = _LocalPlugin(
            observer, logs, n_procs=n_procs, memory_gb=memory_gb, raise_insufficient=False
        )
        try:
            workflow.run(plugin)
        except RuntimeError:
            if not plugin.failed:
                raise
        finally:
            plugin.abort()
