"""Submit a whole graph at once, through Nipype's SLURMGraph plugin.

That plugin makes a job of every node it is given, so each light node is folded into a job that
needs it or that it needs.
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
from .nipype_plugins import job_of, prepare_nodes
from .plan import Plan

_POLL_SECONDS = 3


@dataclass(eq=False)
class _Submission:
    """It stands for a node in the plugin, which reads its ``_id`` and ``plugin_args``."""

    main: Node
    nodes: list[Node]
    after: list["_Submission"]
    files: JobFiles
    plugin_args: dict[str, Any] = field(default_factory=dict)

    @property
    def _id(self) -> str:
        return str(self.main.fullname)


def _is_cached(node: Node) -> bool:
    try:
        return not node.interface.always_run and all(node.is_cached())
    except Exception:  # whatever is wrong with it, its job will mend or report
        return False


class SlurmGraphEngine(Engine):
    _waiting: Sequence[_Submission] = ()

    def _tell(self, nodes: Sequence[Node], outcome: dict[str, Any]) -> None:
        steps = {node.fullname for node in nodes if isinstance(node.interface, Step)}
        for name in (name for name in outcome["finished"] if name in steps):
            self.observer.finished(name, outcome["finished"][name])
        if outcome["failed"]:
            self.fail(outcome["failed"], outcome["error"])

    def _fold(self, plan: Plan) -> list[_Submission]:
        """The jobs, each after those that it waits for. What needs no job is done here."""
        prepare_nodes(plan)
        light: dict[Node, list[Node]] = {}  # each one still to run, with those that it needs
        jobs: dict[Node, _Submission] = {}
        failed: set[Node] = set()
        for node in plan.sources:
            parents = plan.parents(node)
            nodes = [*dict.fromkeys(n for parent in parents for n in light.get(parent, [])), node]
            needed = {jobs[p] for n in nodes for p in plan.parents(n) if p in jobs}
            after = [job for job in dict.fromkeys(jobs.values()) if job in needed]
            if failed.intersection(parents):
                failed.add(node)
            elif not after and (node.run_without_submitting or _is_cached(node)):
                self._tell([node], outcome := job_of(plan, [node]).run())
                failed |= {node} if outcome["failed"] else set()
            elif not node.run_without_submitting:
                jobs[node] = _Submission(node, nodes, after, self.new_job_files())
            elif node.interface.always_run or not any(
                node in plan.parents(n) for n in plan.sources
            ):
                # It publishes, so it must not wait in a job that also waits for another scan.
                last = jobs[node] = after.pop()
                last.nodes += [n for n in nodes if n not in last.nodes]
                last.after += [job for job in after if job not in last.after]
            else:
                light[node] = nodes
        return list(dict.fromkeys(jobs.values()))

    def _submissions(self, plan: Plan) -> list[_Submission]:
        jobs = self._fold(plan)
        for job in jobs:
            flags = self.options.flags(
                job.main.n_procs, max(n.mem_gb for n in job.nodes), sum(map(cpu_seconds, job.nodes))
            )
            log = job.files.log.name
            job.plugin_args = {
                "template": "\n" + job.files.write(job_of(plan, job.nodes)),
                "sbatch_args": f" {flags} --kill-on-invalid-dep=yes --open-mode=append -o {log} "
                f"-e {log}",
            }
        return jobs

    def run(self, plans: Sequence[Plan]) -> None:
        self.check_acceptance(plans)
        jobs = [job for plan in plans for job in self._submissions(plan)]
        if not jobs:
            return
        plugin = SLURMGraphPlugin(plugin_args={"max_tries": 0, **self.options.plugin_args})
        number = {job: n for n, job in enumerate(jobs)}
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
                    self._tell(job.nodes, outcome)
                    if outcome["failed"]:
                        stopped.add(job)
                elif overdue:
                    stopped.add(job)
                    self.fail(job._id, LOST.format(log=job.files.log))
                else:
                    remaining.append(job)
            self._waiting = remaining
