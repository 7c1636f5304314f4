"""Follow running plans, and show them to the user."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

from .terminal import say

if TYPE_CHECKING:
    from ..engines.plan import Plan


def describe(step: str) -> tuple[str, str]:
    """The scan or participant that a step belongs to, and what it does."""
    owners = re.findall(r"sub-[^_.]+(?:_[a-z]+-[^_.]+)*", step)
    owner = owners[-1] if owners else "group"
    return owner, step.rpartition(".")[2].removeprefix(owner).replace("_", " ").strip()


class TerminalObserver:
    """Keeps a bar up to date, and prints warnings and failures as they come."""

    def __init__(self, show: Callable[[int, int, str], None], *, clean_work: bool = False) -> None:
        self._show, self._total, self._clean_work = show, 0, clean_work
        self._running: dict[str, None] = {}
        self._left: dict[str, tuple[set[str], Callable[[], None]]] = {}
        self.done: set[str] = set()
        self.failures: dict[str, str] = {}
        """The reason, by step."""

    def _refresh(self) -> None:
        note = ", ".join(": ".join(describe(step)) for step in self._running)
        self._show(len(self.done), self._total, note)

    def follow(self, plan: "Plan") -> None:
        self._total += len(plan.steps)
        self._left[plan.folder.name] = {node.fullname for node in plan.steps}, plan.claim.clear
        self._refresh()

    def note(self, message: str) -> None:
        say(message)

    def started(self, step: str) -> None:
        if step not in self.done:
            self._running[step] = None
        self._refresh()

    def finished(self, step: str, warnings: list[str]) -> None:
        self._running.pop(step, None)
        self.done.add(step)
        for warning in warnings:
            say(f"warning: {describe(step)[0]}: {warning}", once=True)
        left, clear = self._left[step.partition(".")[0]]
        left.discard(step)
        if self._clean_work and not left:
            clear()
        self._refresh()

    def failed(self, step: str, message: str) -> None:
        self._running.pop(step, None)
        self.failures[step] = message
        say("error: {} ({}): {}".format(*describe(step), message), once=True)
        self._refresh()
