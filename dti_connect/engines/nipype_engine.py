"""Run each node with Nipype's ``Node.run``, caching its result in Nipype's work folders."""

import errno
import shutil
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Node

from .jobs import Job
from .plan import Plan
from .stepwise import StepwiseEngine

Connections = Mapping[Path, Mapping[str, str]]
"""Where a node's inputs come from: ``{an upstream node's folder: {input name: output name}}``."""


def _cached_outputs(folder: Path) -> dict[str, Any] | None:
    """Return the outputs saved in a node's folder, or None if any part of them is missing."""
    reader = Node(IdentityInterface(fields=["nothing"]), name=folder.name, base_dir=folder.parent)
    try:
        return dict(reader.result.outputs.trait_get())
    except Exception:
        return None


def _connections_of(plan: Plan, node: Node) -> Connections:
    """Return a node's incoming connections, with each upstream node given by its folder."""
    connections: dict[Path, dict[str, str]] = {}
    for input_name, (source, output_name) in plan.sources[node].items():
        ports = connections.setdefault(Path(source.output_dir()), {})
        ports[input_name] = output_name
    return connections


def _set_inputs(node: Node, connections: Connections) -> None:
    """Set a node's connected inputs from the saved results of its upstream nodes."""
    for folder, ports in connections.items():
        outputs = _cached_outputs(folder)
        if outputs is None:
            message = "An earlier step's result is missing"
            raise FileNotFoundError(errno.ENOENT, message, str(folder))
        for input_name, output_name in ports.items():
            node.set_input(input_name, outputs[output_name])


def _run_node(node: Node, connections: Connections) -> list[str]:
    """Run a node, or reuse its cached result, and return its warnings."""
    _set_inputs(node, connections)
    folder = Path(node.output_dir())
    # Nipype would take a result that has lost a file for finished, and fail on it at every run.
    if _cached_outputs(folder) is None:
        shutil.rmtree(folder, ignore_errors=True)
    return list(getattr(node.run().outputs, "warnings", []))


def job_for_nodes(plan: Plan, nodes: Sequence[Node]) -> Job:
    """Return a job that runs these nodes in order.

    The job reads its inputs only when it runs, so it can be created before they exist.
    """
    steps = [
        (node.fullname, partial(_run_node, node, _connections_of(plan, node))) for node in nodes
    ]
    return Job(plan.claim, steps)


def is_up_to_date(plan: Plan, node: Node) -> bool:
    """Return whether a node's cached result is valid. Its upstream nodes must have finished."""
    if node.interface.always_run or _cached_outputs(Path(node.output_dir())) is None:
        return False
    try:
        _set_inputs(node, _connections_of(plan, node))
        return all(node.is_cached())
    except Exception:  # whatever is wrong with the node, its job will fix it or report it
        return False


class NipypeEngine(StepwiseEngine):
    """The default engine, which runs and caches each node with Nipype."""

    def make_job(self, plan: Plan, node: Node) -> Job | None:
        """Return the job that runs a node, or None if Nipype's cached result is up to date."""
        return None if is_up_to_date(plan, node) else job_for_nodes(plan, [node])

    def collect_result(self, node: Node) -> list[str] | None:
        """Return a finished node's warnings, or None if its folder holds no complete result."""
        outputs = _cached_outputs(Path(node.output_dir()))
        return None if outputs is None else outputs.get("warnings", [])
