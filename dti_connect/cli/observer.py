"""Show a running workflow to the user."""

import re
from collections.abc import Callable

from .terminal import say


def describe(step: str) -> tuple[str, str]:
    """The scan or participant that a step belongs to, and what it does."""
    *parents, name = step.split(".")
    owners = re.findall(r"sub-[^_.]+(?:_[a-z]+-[^_.]+)*", ".".join([*parents, name]))
    owner = owners[-1] if owners else "group"
    return owner, name.removeprefix(owner).replace("_", " ").strip()


class TerminalObserver:
    """Keeps a bar up to date, and prints warnings and failures as they come."""

    def __init__(self, show: Callable[[int, int, str], None]) -> None:
        self._show, self._total = show, 0
        self._running: dict[str, None] = {}
        self.done: set[str] = set()
        self.failures: list[tuple[str, str]] = []

    def _refresh(self) -> None:
        note = ", ".join(": ".join(describe(step)) for step in self._running)
        self._show(len(self.done), self._total, note)

    def planned(self, n_steps: int) -> None:
        self._total = n_steps
        self._refresh()

    def started(self, step: str) -> None:
        if step not in self.done:
            self._running[step] = None
        self._refresh()

    def finished(self, step: str, warnings: list[str]) -> None:
        self._running.pop(step, None)
        self.done.add(step)
        for warning in warnings:
            say(f"warning: {describe(step)[0]}: {warning}", once=True)
        self._refresh()

    def failed(self, step: str, message: str) -> None:
        self._running.pop(step, None)
        owner, action = describe(step)
        self.failures.append((owner, message))
        say(f"error: {owner} ({action}): {message}")
        self._refresh()
