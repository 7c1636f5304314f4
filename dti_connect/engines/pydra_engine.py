"""Run plans as Pydra tasks, one for each node, on its local or its Slurm worker."""

import asyncio
import os
import time
import traceback
from collections.abc import Sequence
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import cloudpickle
from nipype import Node
from pydra.engine import Submitter
from pydra.engine.job import Job as PydraJob
from pydra.workers.cf import ConcurrentFuturesWorker
from pydra.workers.slurm import SlurmWorker

from ..interfaces.base import Step
from ..io.files import write_text
from ..workflows.graph import cpu_seconds
from .base import KILLED, LOST, Engine
from .jobs import Job
from .plan import Plan
from .pydra_tasks import Call, RunStep, cached_outputs, run_job
from .schedulers import refusal


@attrs.define(eq=False)
class _Slurm(SlurmWorker):
    """Pydra's script quotes no path and takes no lock, and its check needs Slurm's accounting."""

    _plugin_name = "slurm"
    script: Path = Path()
    sbatch_args: str = ""
    poll_delay: int = 2

    def _prepare_runscripts(self, job: Any, interpreter: str = "", rerun: bool = False) -> Any:
        return self.script.parent, self.script

    async def _verify_exit_code(self, jobid: str) -> bool:
        return True


class _Local(ConcurrentFuturesWorker):
    """Its workers take a real lock round each task."""

    _plugin_name = "cf"

    @classmethod
    def uncloudpickle_and_run(cls, job_pkl: bytes, rerun: bool) -> Any:
        return cloudpickle.loads(job_pkl).run()


class PydraEngine(Engine):
    def run(self, plans: Sequence[Plan]) -> None:
        os.environ["PYDRA_HASH_CACHE"] = str(self.log.parent / "pydra-hashes")  # not in the home
        self.check_acceptance(plans)
        self._submitted: list[_Slurm] = []
        self._outputs: dict[Node, dict[str, Any]] = {}
        try:
            asyncio.run(self._run(plans))
        finally:
            self.workers.kill()
            self.options.cancel(job for worker in self._submitted for job in worker.error)

    def _has_room(self, node: Node, running: Sequence[Node]) -> bool:
        if node.run_without_submitting or not running:
            return True
        if not self.options.is_local:
            return len(running) < self.options.plugin_args.get("max_jobs", 200)
        together = [node, *running]
        return bool(
            sum(n.n_procs for n in together) <= self.n_procs
            and sum(n.mem_gb for n in together) <= self.memory_gb
        )

    async def _run(self, plans: Sequence[Plan]) -> None:
        self._local = _Local(loop=asyncio.get_running_loop(), n_procs=self.n_procs)
        self._local.pool = self.workers
        waiting = {node: plan for plan in plans for node in plan.sources}
        running: dict[asyncio.Task[None], Node] = {}
        while True:
            for node, plan in list(waiting.items()):
                ready = all(parent in self._outputs for parent in plan.parents(node))
                if ready and self._has_room(
                    node, [n for n in running.values() if not n.run_without_submitting]
                ):
                    running[asyncio.create_task(self._run_node(waiting.pop(node), node))] = node
            if not running:  # whatever still waits depends on a step that failed
                return
            for task in (await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED))[0]:
                del running[task]
                task.result()

    def _job(self, plan: Plan, node: Node) -> PydraJob:
        for into, (source, output) in plan.sources[node].items():
            if output in self._outputs[source]:
                setattr(node.inputs, into, self._outputs[source][output])
        submitter = Submitter(cache_root=plan.folder / "pydra")
        return PydraJob(RunStep(call=Call(node.fullname, node.interface)), submitter, node.name)

    async def _run_node(self, plan: Plan, node: Node) -> None:
        name, is_step = node.fullname, isinstance(node.interface, Step)
        try:
            task = self._job(plan, node)
        except Exception:
            return self.fail(name, traceback.format_exc())
        if node.interface.always_run or (outputs := cached_outputs(task)) is None:
            if is_step:
                self.observer.started(name)
            outcome = await self._execute(
                Job(plan.claim, [(name, partial(run_job, task))]), task, node
            )
            if (outputs := None if outcome["failed"] else cached_outputs(task)) is None:
                return self.fail(name, outcome.get("error", "Pydra stored no result."))
        self._outputs[node] = outputs
        if is_step:
            self.observer.finished(name, outputs["warnings"])

    async def _execute(self, job: Job, task: PydraJob, node: Node) -> dict[str, Any]:
        if node.run_without_submitting:
            return job.run()
        if not self.options.is_local:
            return await self._submit(job, task, node)
        try:
            return dict(await self._local.run(job))
        except BrokenProcessPool:
            return {"failed": node.fullname, "error": KILLED}

    async def _submit(self, job: Job, task: PydraJob, node: Node) -> dict[str, Any]:
        files = self.new_job_files()
        header = self.options.slurm_header
        flags = self.options.flags(node.n_procs, node.mem_gb, cpu_seconds(node))
        worker = _Slurm(
            sbatch_args=f"{self.options.plugin_args.get('sbatch_args', '')} {flags}",
            script=write_text(files.stem.with_suffix(".sh"), f"{header}\n{files.write(job)}"),
        )
        (task.cache_root / "slurm_scripts" / task.uid).mkdir(parents=True)  # for Slurm's own log
        self._submitted.append(worker)
        try:
            await worker.run(task)
        except RuntimeError as error:
            raise refusal(str(error)) from None
        ended = time.monotonic()
        while not (outcome := files.outcome()) and time.monotonic() - ended < self.patience:
            await asyncio.sleep(1)
            if not await worker._poll_job(*worker.error):  # squeue had only failed to answer
                ended = time.monotonic()
        worker.error.clear()
        return outcome or {"failed": node.fullname, "error": LOST.format(log=files.log)}
