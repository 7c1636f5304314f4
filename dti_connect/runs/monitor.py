"""Follow an engine's progress: keep its failures, pass on its warnings, and clean work folders."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..errors import ANATOMY_REJECTED, warn

if TYPE_CHECKING:  # Nipype is imported only once the inputs have passed their checks
    from ..engines.jobs import Claim
    from ..engines.plan import Plan

logger = logging.getLogger("dti_connect")

ShowProgress = Callable[[int, int, str], None]
"""A callback that takes the number of finished steps, the total, and the running steps' names."""

_BIDS_NAME = re.compile(r"sub-[^_.]+(?:_[a-z]+-[^_.]+)*")


def step_owner(step: str) -> str:
    """Return the scan or participant in a step's full name, or "group" if it names none."""
    names = _BIDS_NAME.findall(step)
    return names[-1] if names else "group"


def step_title(step: str) -> str:
    """Return what a step does in words, such as "build atlas", from its dotted full name."""
    node_name = step.rpartition(".")[2]
    return node_name.removeprefix(step_owner(step)).replace("_", " ").strip()


def _workflow_name(step: str) -> str:
    """Return the name of the top-level workflow to which a step belongs."""
    return step.partition(".")[0]


@dataclass
class _WorkflowProgress:
    """How much of one top-level workflow is still to be done."""

    n_steps: int
    unfinished_steps: set[str]
    claim: "Claim"


class Monitor:
    """The observer to which an engine reports each step that starts, finishes or fails.

    With `clean_work`, a workflow's work folder is deleted as soon as all its steps have succeeded.
    """

    def __init__(self, show: ShowProgress | None = None, *, clean_work: bool = False) -> None:
        self._show = show
        self._clean_work = clean_work
        self._workflows: dict[str, _WorkflowProgress] = {}
        self._running: dict[str, None] = {}  # a set that keeps its order
        self.done: set[str] = set()
        """The full names of the steps that have succeeded."""
        self.failures: dict[str, str] = {}
        """The reason for each failure, by the step's full name."""
        self.rejected_anatomies: dict[str, str] = {}
        """Why a participant's structural image was rejected, by the name of their workflow."""

    def _show_progress(self) -> None:
        if self._show:
            n_steps = sum(workflow.n_steps for workflow in self._workflows.values())
            running = ", ".join(f"{step_owner(step)}: {step_title(step)}" for step in self._running)
            self._show(len(self.done), n_steps, running)

    def follow(self, plan: "Plan") -> None:
        """Start counting a plan's steps, and forget those of any earlier plan of the same name."""
        name = plan.folder.name
        if name in self._workflows:
            self.done = {step for step in self.done if _workflow_name(step) != name}
            self.failures = {
                step: reason
                for step, reason in self.failures.items()
                if _workflow_name(step) != name
            }
        steps = [node.fullname for node in plan.steps]
        self._workflows[name] = _WorkflowProgress(len(steps), set(steps), plan.claim)
        self._show_progress()

    def note(self, message: str) -> None:
        """Show the user a message about the run as a whole."""
        logger.info(message)

    def started(self, step: str) -> None:
        """Record that a step has been started or queued."""
        if step not in self.done:
            self._running[step] = None
        self._show_progress()

    def finished(self, step: str, warnings: list[str]) -> None:
        """Record that a step has succeeded, and repeat its warnings in the main process."""
        self._running.pop(step, None)
        self.done.add(step)
        for warning in warnings:
            warn(f"{step_owner(step)}: {warning}")
        workflow = self._workflows[_workflow_name(step)]
        workflow.unfinished_steps.discard(step)
        if self._clean_work and not workflow.unfinished_steps:
            workflow.claim.delete_work_folder()
        self._show_progress()

    def failed(self, step: str, message: str) -> None:
        """Record a step's failure, or its rejection of a structural image that has a fallback."""
        self._running.pop(step, None)
        if message.startswith(ANATOMY_REJECTED):
            self.rejected_anatomies[_workflow_name(step)] = message
        else:
            self.failures[step] = message
            logger.error("%s (%s): %s", step_owner(step), step_title(step), message)
        self._show_progress()
