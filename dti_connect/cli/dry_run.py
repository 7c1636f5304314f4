"""``--dry-run``: what would run, and about what it would cost."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from ..engines.plan import Plan
from ..workflows.graph import cpu_seconds
from .observer import describe
from .terminal import print_table


def print_steps(plans: Iterable[Plan], n_procs: int) -> None:
    """One row for each kind of step, with the most that any of them needs."""
    costs: dict[str, list[Sequence[float]]] = defaultdict(list)
    for plan in plans:
        for node in plan.steps:
            cost = node.n_procs, node.mem_gb, cpu_seconds(node), not node.run_without_submitting
            costs[describe(node.fullname)[1]].append(cost)
    rows = []
    for name, each in costs.items():
        threads, gb, seconds, is_job = map(max, zip(*each, strict=True))
        rows.append(
            [name, len(each), threads, f"{gb:.1f}", f"{seconds:.0f}", "yes" if is_job else "no"]
        )
    print_table(["step", "times", "threads", "GB", "CPU s", "a job"], rows)
    minutes = sum(cost[2] for each in costs.values() for cost in each) / 60
    print(
        f"About {minutes:,.0f} CPU-minutes in all, or {minutes / n_procs:,.0f} minutes on "
        f"{n_procs} CPU(s), less any steps that are finished. Nothing was run or written."
    )
