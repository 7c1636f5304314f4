"""Run plans through Nipype's MultiProc, SLURM, SGE and PBS plugins."""

import gc
import os
import time
import traceback
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
from nipype import Node
from nipype.pipeline import plugins
from nipype.pipeline.engine.utils import load_resultfile

from ..interfaces.base import Step
from ..io.files import write_text
from ..workflows.graph import cpu_seconds
from .base import KILLED, LOST, Engine
from .jobs import Job, JobFiles
from .plan import Plan, nipype_config
from .schedulers import refusal

_ASK_EVERY_SECONDS = 5


def _result_file(node: Node) -> Path:
    return Path(node.output_dir(), f"result_{node.name}.pklz")


def prepare_nodes(plan: Plan) -> None:
    """Tell each node where its inputs will be, and forget results that have lost a file."""
    for node, ports in plan.sources.items():
        node.input_source = {
            into: (str(_result_file(source)), out) for into, (source, out) in ports.items()
        }
        if (result := _result_file(node)).exists():
            try:
                load_resultfile(result)
            except Exception:  # Nipype would take it for finished, and fail on it at every run
                result.unlink(missing_ok=True)


def _run_node(node: Node) -> list[str]:
    return list(getattr(node.run().outputs, "warnings", []))


def job_of(plan: Plan, nodes: Sequence[Node]) -> Job:
    return Job(plan.claim, [(node.fullname, partial(_run_node, node)) for node in nodes])


def _as_result(outcome: dict[str, Any]) -> dict[str, Any]:
    return {"result": None, "traceback": outcome.get("error")}


class _Reporting(plugins.base.DistributedPluginBase):
    """Tells the observer what happens, and leaves the details of a failure in the log."""

    engine: "NipypeEngine"

    def run_plans(self, engine: "NipypeEngine", plans: Sequence[Plan]) -> None:
        self.engine, self._failed, self._status_callback = engine, set[str](), self._tell
        self.plans = {plan.folder.name: plan for plan in plans}
        graph = nx.DiGraph()
        for index, plan in enumerate(plans):
            prepare_nodes(plan)
            for node in plan.sources:
                node.index = index
                graph.add_node(node)
                graph.add_edges_from((parent, node) for parent in plan.parents(node))
        execution = nipype_config()["execution"] | {"poll_sleep_duration": self.poll_seconds()}
        gc.freeze()  # Nipype collects garbage after each light node
        try:
            self.run(graph, {"execution": execution})
        except RuntimeError:
            if not self._failed:
                raise
        finally:
            gc.unfreeze()
            self.abort()

    def poll_seconds(self) -> float:
        """Each poll costs more in a larger graph."""
        return min(0.02 * len(self.plans), 0.1)

    def abort(self) -> None:
        raise NotImplementedError

    def job(self, node: Node) -> Job:
        return job_of(self.plans[node.fullname.partition(".")[0]], [node])

    def _tell(self, node: Node, status: str) -> None:
        if not isinstance(node.interface, Step) or node.fullname in self._failed:
            return
        if status == "start":
            self.engine.observer.started(node.fullname)
        elif status == "end":
            self.engine.observer.finished(node.fullname, node.result.outputs.warnings)

    def _report_crash(self, node: Node, result: Any = None) -> Path:
        return self.engine.log

    def _clean_queue(self, job: int, graph: Any, result: Any = None) -> Any:
        self._failed.add(name := self.procs[job].fullname)
        self.engine.fail(name, "".join(result["traceback"]) if result else traceback.format_exc())
        return super()._clean_queue(job, graph, result)


class _MultiProc(_Reporting, plugins.MultiProcPlugin):
    """It survives a killed worker, and finishes one participant before it spreads to more."""

    _last_state: tuple[int, int] | None = None
    pool: Any

    def _prerun_check(self, graph: Any) -> None:
        self.pool.shutdown()  # the engine has workers of its own

    def _sort_jobs(self, jobs: Any, scheduler: Any = None) -> list[int]:
        return sorted(jobs, key=lambda job: self.procs[job].index)

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        """Nipype collects garbage at every poll, which would keep a core busy."""
        state = int(self.proc_done.sum()), int(self.proc_pending.sum())
        if state != self._last_state:
            self._last_state = state
            super()._send_procs_to_workers(updatehash, graph)

    def _submit_job(self, node: Node, updatehash: bool = False) -> int:
        self._taskid += 1
        self._task_obj[self._taskid] = self.engine.workers.submit(self.job(node).run)
        return int(self._taskid)

    def _get_result(self, task: int) -> Any:
        future: Future[Any] = self._task_obj[task]
        if not future.done():
            return None
        return _as_result({"error": KILLED} if future.exception() else future.result())

    def abort(self) -> None:
        self.engine.workers.kill()


class _Batch(_Reporting):
    """Each job asks for what its node needs, and reports through a file of its own."""

    def _prerun_check(self, graph: Any) -> None:
        self._jobs: dict[Any, tuple[JobFiles, Node]] = {}
        self._asked: dict[Any, float] = {}
        self._ended: dict[Any, float] = {}
        os.environ.setdefault("LOGNAME", "dti-connect")  # Nipype names its jobs by it

    def poll_seconds(self) -> float:
        return 1

    def _submit_job(self, node: Node, updatehash: bool = False) -> Any:
        options, files = self.engine.options, self.engine.new_job_files()
        script = write_text(
            files.stem.with_suffix(".sh"),
            f"{self._template.strip()}\n{files.write(self.job(node))}",
        )
        flags, log = options.flags(node.n_procs, node.mem_gb, cpu_seconds(node)), files.log.name
        # Nipype looks for -o and -e anywhere in the arguments, so neither is left to it.
        node.plugin_args = {
            "sbatch_args": f"{flags} --open-mode=append --output={log} --error={log}",
            "qsub_args": f"{flags} -o /dev/null -e /dev/null",
        }
        try:
            with chdir(script.parent):  # it hands paths to a shell without quoting them
                task = self._submit_batchtask(f"./{script.name}", node)
        except RuntimeError as error:
            raise refusal(str(error)) from None
        except (IndexError, AttributeError):  # it found no job's number in the answer
            task = None
        if not task:
            raise refusal("it gave no job number; perhaps max_jobs is above your limit")
        self._jobs[task], self._asked[task] = (files, node), time.monotonic()
        return task

    def _get_result(self, task: Any) -> Any:
        (files, node), now = self._jobs[task], time.monotonic()
        if outcome := files.outcome():
            waited = now - self._ended.setdefault(task, now)
            ready = (
                outcome["failed"] or _result_file(node).exists() or waited > self.engine.patience
            )
            return _as_result(outcome) if ready else None
        if now - self._asked[task] > _ASK_EVERY_SECONDS:
            self._asked[task] = now
            if self._is_pending(task):  # a scheduler that failed to answer once may answer again
                self._ended.pop(task, None)
            else:
                self._ended.setdefault(task, now)
        if now - self._ended.get(task, now) > self.engine.patience:
            return _as_result({"error": LOST.format(log=files.log)})
        return None

    def abort(self) -> None:
        self.engine.options.cancel(self._pending)


class _Slurm(_Batch, plugins.SLURMPlugin):
    pass


class _Sge(_Batch, plugins.SGEPlugin):
    pass


class _Pbs(_Batch, plugins.PBSPlugin):
    pass


class NipypeEngine(Engine):
    def run(self, plans: Sequence[Plan]) -> None:
        self.check_acceptance(plans)
        if self.options.is_local:
            plugin: _Reporting = _MultiProc({"n_procs": self.n_procs, "memory_gb": self.memory_gb})
        else:
            kind = {"SLURM": _Slurm, "SGE": _Sge, "PBS": _Pbs}[self.options.plugin]
            plugin = kind(plugin_args=dict(self.options.plugin_args))
        plugin.run_plans(self, plans)
