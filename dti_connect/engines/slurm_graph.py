"""Submit a whole graph at once, through Nipype's SLURMGraph plugin.

That plugin makes a job of every node it is given, so each light node is folded into the jobs
that need it.
"""

import subprocess
import time
from collections.abc import Sequence
from contextlib import chdir
from dataclasses import dataclass, field
from typing import Any

from nipype import Node
from nipype.pipeline.plugins import SLURMGraphPlugin

from ..interfaces.base import Step
from ..workflows.graph import cpu_seconds
from .base import LOST, Engine
from .jobs import JobFiles
from .nipype_plugins import connect_results, job_of
from .plan import Plan

_POLL_SECONDS = 3


@dataclass(eq=False)
class _Submission:
    """It stands for a node in the plugin, which reads its ``_id`` and ``plugin_args``."""

    nodes: list[Node]
    after: list["_Submission"]
    files: JobFiles
    plugin_args: dict[str, Any] = field(default_factory=dict)

    @property
    def _id(self) -> str:
        return str(self.nodes[-1].fullname)


def _is_cached(node: Node) -> bool:
    try:
        return not node.interface.always_run and all(node.is_cached())
    except Exception:  # whatever is wrong with it, its job will mend or report
        return False


class SlurmGraphEngine(Engine):
    _waiting: Sequence[_Submission] = ()

    def _submissions(self, plan: Plan) -> list[_Submission]:
        connect_results(plan)
        needed = {parent for node in plan.sources for parent in plan.parents(node)}
        light: dict[Node, list[Node]] = {}  # each one still to run, with those that it needs
        jobs: dict[Node, _Submission] = {}
        for node in plan.sources:
            parents = plan.parents(node)
            if not any(p in light or p in jobs for p in parents) and _is_cached(node):
                if isinstance(node.interface, Step):
                    self.observer.finished(node.fullname, node.result.outputs.warnings)
                continue
            nodes = [*dict.fromkeys(n for parent in parents for n in light.get(parent, [])), node]
            if node.run_without_submitting and node in needed:
                light[node] = nodes
            else:
                after = dict.fromkeys(jobs[p] for n in nodes for p in plan.parents(n) if p in jobs)
                jobs[node] = _Submission(nodes, list(after), self.new_job_files())
        for node, job in jobs.items():
            flags = self.options.flags(
                node.n_procs, max(n.mem_gb for n in job.nodes), sum(map(cpu_seconds, job.nodes))
            )
            log = job.files.log.name
            job.plugin_args = {
                "template": "\n" + job.files.write(job_of(plan, job.nodes)),
                "sbatch_args": f" {flags} --kill-on-invalid-dep=yes --open-mode=append -o {log} "
                f"-e {log}",
            }
        return list(jobs.values())

    def run(self, plans: Sequence[Plan]) -> None:
        self.check_acceptance(plans)
        jobs = [job for plan in plans for job in self._submissions(plan)]
        if not jobs:
            return
        plugin, number = (
            SLURMGraphPlugin(plugin_args={"max_tries": 0, **self.options.plugin_args}),
            {job: n for n, job in enumerate(jobs)},
        )
        with chdir(jobs[0].files.stem.parent):  # it hands paths to a shell without quoting them
            plugin._submit_graph(
                [f"./{job.files.stem.name}.py" for job in jobs],
                {number[job]: [number[other] for other in job.after] for job in jobs},
                jobs,
            )
        self._waiting = [*self._waiting, *jobs]

    def _any_queued(self) -> bool:
        """Each run submits from a folder of its own, which tells its jobs from others."""
        command = ["squeue", "--me", "--noheader", "--format=%Z"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        return bool(done.returncode) or self._waiting[0].files.stem.parent.name in done.stdout

    def wait(self) -> None:
        if self._waiting:
            self.observer.note(
                f"Submitted {len(self._waiting)} jobs. They go on if you stop this command."
            )
        emptied, stopped = None, set[_Submission]()
        while self._waiting:
            time.sleep(_POLL_SECONDS)
            emptied = emptied or (None if self._any_queued() else time.monotonic())
            overdue, remaining = emptied and time.monotonic() - emptied > self.patience, []
            for job in self._waiting:
                outcome = job.files.outcome()
                if stopped.intersection(job.after):
                    stopped.add(job)
                elif outcome:
                    steps = {n.fullname for n in job.nodes if isinstance(n.interface, Step)}
                    for name in (name for name in outcome["finished"] if name in steps):
                        self.observer.finished(name, outcome["finished"][name])
                    if outcome["failed"]:
                        stopped.add(job)
                        self.fail(outcome["failed"], outcome["error"])
                elif overdue:
                    stopped.add(job)
                    self.fail(job._id, LOST.format(log=job.files.log))
                else:
                    remaining.append(job)
            self._waiting = remaining
