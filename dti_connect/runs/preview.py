"""The summary that ``--dry-run`` prints: the steps that would run, and their estimated cost."""

from collections import defaultdict
from typing import NamedTuple

from ..engines.plan import Plan
from ..workflows.graph import cpu_seconds
from .monitor import step_title


class _StepCost(NamedTuple):
    """The estimated needs of one node, and whether it would be submitted as a job of its own."""

    threads: int
    mem_gb: float
    cpu_seconds: float
    is_job: bool


class Preview:
    """The scans, notes and estimated costs of a dry run.

    It keeps only each plan's figures, since the plans of a large cohort would fill the memory.
    """

    def __init__(self) -> None:
        self.scans: list[dict[str, object]] = []
        """One table row for each scan."""
        self.notes: list[str] = []
        """Sentences that say which input files would be used."""
        self.cpu_minutes = 0.0
        self._costs_by_step: dict[str, list[_StepCost]] = defaultdict(list)

    def add(self, plan: Plan) -> None:
        """Add the estimated cost of each step of a plan."""
        for node in plan.steps:
            is_job = not node.run_without_submitting
            cost = _StepCost(node.n_procs, node.mem_gb, cpu_seconds(node), is_job)
            self._costs_by_step[step_title(node.fullname)].append(cost)
            self.cpu_minutes += cost.cpu_seconds / 60

    def steps(self) -> list[dict[str, object]]:
        """Return a table row for each kind of step, with the most that any one of them needs."""
        return [
            {
                "step": title,
                "times": len(costs),
                "threads": max(cost.threads for cost in costs),
                "GB": f"{max(cost.mem_gb for cost in costs):.1f}",
                "CPU s": f"{max(cost.cpu_seconds for cost in costs):.0f}",
                "a job": "yes" if any(cost.is_job for cost in costs) else "no",
            }
            for title, costs in self._costs_by_step.items()
        ]
