"""Follow running plans: keep their failures, pass on their warnings, and clear up."""

import re
from collections.abc import Callable

from ..engines.plan import Plan
from ..errors import SET_ASIDE, warn
from .run import Show, logger


def describe(step: str) -> tuple[str, str]:
    """The scan or participant that a step belongs to, and what it does."""
    owners = re.findall(r"sub-[^_.]+(?:_[a-z]+-[^_.]+)*", step)
    owner = owners[-1] if owners else "group"
    return owner, step.rpartition(".")[2].removeprefix(owner).replace("_", " ").strip()


class Monitor:
    def __init__(self, show: Show | None = None, *, clean_work: bool = False) -> None:
        self._show, self._clean_work = show, clean_work
        self._sizes: dict[str, int] = {}
        self._running: dict[str, None] = {}
        self._left: dict[str, tuple[set[str], Callable[[], None]]] = {}
        self.done: set[str] = set()
        self.failures: dict[str, str] = {}
        """The reason, by step."""
        self.set_aside: dict[str, str] = {}
        """Why a structural image must be replaced, by the name of its plan."""

    def _refresh(self) -> None:
        if self._show:
            note = ", ".join(": ".join(describe(step)) for step in self._running)
            self._show(len(self.done), sum(self._sizes.values()), note)

    def follow(self, plan: Plan) -> None:
        """A plan replaces any earlier one of its name."""
        if (earlier := f"{plan.folder.name}.") in self._sizes:
            self.done = {step for step in self.done if not step.startswith(earlier)}
            self.failures = {k: v for k, v in self.failures.items() if not k.startswith(earlier)}
        self._sizes[earlier] = len(plan.steps)
        self._left[plan.folder.name] = {node.fullname for node in plan.steps}, plan.claim.clear
        self._refresh()

    def note(self, message: str) -> None:
        logger.info(message)

    def started(self, step: str) -> None:
        if step not in self.done:
            self._running[step] = None
        self._refresh()

    def finished(self, step: str, warnings: list[str]) -> None:
        self._running.pop(step, None)
        self.done.add(step)
        for warning in warnings:
            warn(f"{describe(step)[0]}: {warning}")
        left, clear = self._left[step.partition(".")[0]]
        left.discard(step)
        if self._clean_work and not left:
            clear()
        self._refresh()

    def failed(self, step: str, message: str) -> None:
        self._running.pop(step, None)
        if message.startswith(SET_ASIDE):
            self.set_aside[step.partition(".")[0]] = message
        else:
            self.failures[step] = message
            logger.error("%s (%s): %s", *describe(step), message)
        self._refresh()
