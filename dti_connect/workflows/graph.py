"""Helpers that make the nodes of a workflow and join their outputs.

The graphs use plain nodes and plain connections only: no iterables, map nodes or functions on
edges. Any engine that can run a list of nodes with named edges can therefore run them.

Write each connection as a literal pair of port names, so that a search for a port finds it.
"""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow

Source = tuple[Any, str]
"""A node or a workflow, and the name of one of its outputs."""


@cache
def _blank_outputs(output_spec: type) -> Any:
    return output_spec()


class _Node(Node):
    """A node that is quick to connect, because it reuses one blank object as its outputs.

    Nipype makes a node's outputs anew to check each connection, which is half the cost of a graph.
    """

    @property
    def outputs(self) -> Any:
        """An object that has an attribute for each output of the node."""
        if isinstance(self.interface, IdentityInterface):
            return self.inputs
        return _blank_outputs(self.interface.output_spec)


def job_node(
    interface: Any, name: str, *, gb: float, seconds: float | None = None, threads: int = 1
) -> Node:
    """Return a node that is worth a job of its own, with the memory and threads that it needs.

    `seconds` is its CPU time, where that differs from the interface's usual `cpu_seconds`.
    """
    node = _Node(interface, name=name, mem_gb=gb)
    node.n_procs = threads
    if seconds is not None:
        interface.cpu_seconds = seconds
    return node


def light_node(interface: Any, name: str) -> Node:
    """Return a node that is too quick to be submitted as a job of its own."""
    return _Node(interface, name=name, run_without_submitting=True)


def identity_node(name: str, *ports: str) -> Node:
    """Return a node that computes nothing, and passes each of its ports on unchanged."""
    return _Node(IdentityInterface(fields=list(ports)), name=name)


def cpu_seconds(node: Node) -> float:
    """Return the CPU time that a node is expected to take, or 0 if it has no estimate."""
    return float(getattr(node.interface, "cpu_seconds", 0))


def node_name(text: str) -> str:
    """Return `text` as a valid Nipype name, with other characters spelt in hexadecimal.

    Nipype's names take letters, digits, hyphens and underscores only.
    """
    return re.sub(r"[^A-Za-z0-9_-]", lambda match: f"-{ord(match[0]):x}-", text)


def numbered(name: str, number: int) -> str:
    """Return the name of one of a series of ports or nodes, such as dwi, dwi2 and dwi3."""
    return f"{name}{number}" if number > 1 else name


def defined_inputs(**inputs: Any) -> dict[str, Any]:
    """Return inputs as Nipype takes them: paths become strings, and any None is left out."""
    return {
        port: str(value) if isinstance(value, Path) else value
        for port, value in inputs.items()
        if value is not None
    }


def set_inputs(workflow: Workflow, **values: Any) -> None:
    """Set ports of a workflow's ``inputnode``.

    This is quicker than `workflow.inputs`, which first collects the inputs of every node.
    """
    workflow.get_node("inputnode").inputs.trait_set(**values)


def gather(workflow: Workflow, name: str, sources: Sequence[Source]) -> Node:
    """Add and return a node whose output ``out`` joins the `sources` into one list."""
    merge = _Node(Merge(len(sources)), name=name, run_without_submitting=True)
    for number, (source, output) in enumerate(sources, 1):
        workflow.connect(source, output, merge, f"in{number}")
    return merge


def add_warnings(workflow: Workflow, messages: Sequence[str]) -> None:
    """Add a node with warnings that are known before anything runs, for `gather_warnings`."""
    known = identity_node("known", "warnings")
    known.inputs.warnings = list(messages)
    workflow.add_nodes([known])


def gather_warnings(workflow: Workflow, target: Node) -> None:
    """Connect the warnings of every node and sub-workflow added so far to `target`."""
    sources = []
    for node in workflow._graph:
        if isinstance(node, Workflow):
            sources.append((node, "outputnode.warnings"))
        elif node is not target and hasattr(node.outputs, "warnings"):
            sources.append((node, "warnings"))
    workflow.connect(gather(workflow, "warnings", sources), "out", target, "warnings")
