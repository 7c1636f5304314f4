"""``--dry-run``: what would run, and about what it would cost."""

from collections import defaultdict
from collections.abc import Sequence

from ..dataset.inputs import Participant
from ..engines.plan import Plan
from ..settings import FitSettings
from ..workflows.graph import cpu_seconds
from ..workflows.resources import size_of
from .observer import describe
from .terminal import print_table


class Preview:
    """Keeps the figures of each plan, since a large cohort's plans would fill the memory."""

    def __init__(self) -> None:
        self._scans: list[list[object]] = []
        self._costs: dict[str, list[Sequence[float]]] = defaultdict(list)

    def add_scans(self, person: Participant, fit: FitSettings) -> None:
        for scan in person.scans:
            size = size_of(scan, fit)
            self._scans.append(
                [scan.name, person.space, size.n_volumes, size.model, f"{size.disk_gb:.2f}"]
            )

    def add_steps(self, plan: Plan) -> None:
        for node in plan.steps:
            cost = node.n_procs, node.mem_gb, cpu_seconds(node), not node.run_without_submitting
            self._costs[describe(node.fullname)[1]].append(cost)

    def show(self, n_procs: int) -> None:
        """A row for each scan; then for each kind of step, with the most that any one needs."""
        if self._scans:
            print_table(["scan", "anatomy", "volumes", "model", "disk GB"], self._scans)
            print()
        rows = []
        for name, each in self._costs.items():
            threads, gb, seconds, is_job = map(max, zip(*each, strict=True))
            rows.append(
                [name, len(each), threads, f"{gb:.1f}", f"{seconds:.0f}", "yes" if is_job else "no"]
            )
        print_table(["step", "times", "threads", "GB", "CPU s", "a job"], rows)
        minutes = sum(cost[2] for each in self._costs.values() for cost in each) / 60
        print(
            f"About {minutes:,.0f} CPU-minutes in all, or {minutes / n_procs:,.0f} minutes on "
            f"{n_procs} CPU(s), less any steps that are finished. Nothing was run or written."
        )
