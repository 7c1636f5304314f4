"""Shorthand for building graphs.

The graphs use plain nodes and plain connections only: no iterables, map nodes or functions on
edges. Any engine that can run a list of nodes with named edges can therefore run them.
"""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow


@cache
def _blank(spec: type) -> Any:
    return spec()


class _Node(Node):
    """Nipype makes a node's outputs anew to check each connection: half the cost of a graph."""

    @property
    def outputs(self) -> Any:
        if isinstance(self.interface, IdentityInterface):
            return self.inputs
        return _blank(self.interface.output_spec)


def step(
    interface: Any, name: str, *, gb: float, seconds: float | None = None, threads: int = 1
) -> Node:
    """A node that is worth a job, with its memory, and its CPU time where that varies."""
    node = _Node(interface, name=name, mem_gb=gb)
    node.n_procs = threads
    if seconds is not None:
        interface.cpu_seconds = seconds
    return node


def light(interface: Any, name: str) -> Node:
    """A node that never becomes a job."""
    return _Node(interface, name=name, run_without_submitting=True)


def cpu_seconds(node: Node) -> float:
    return float(getattr(node.interface, "cpu_seconds", 0))


def ports(name: str, fields: str) -> Node:
    return _Node(IdentityInterface(fields=fields.split()), name=name)


def set_inputs(workflow: Workflow, **values: Any) -> None:
    """`workflow.inputs` would first gather those of every node."""
    workflow.get_node("inputnode").inputs.trait_set(**values)


def link(workflow: Workflow, source: Any, target: Any, fields: str) -> None:
    """Connect fields, each written ``name`` or ``output>input``. Workflows go by their ports."""
    out_of = "outputnode." if isinstance(source, Workflow) else ""
    into = "inputnode." if isinstance(target, Workflow) else ""
    pairs = (field.partition(">")[::2] for field in fields.split())
    workflow.connect([(source, target, [(out_of + a, into + (b or a)) for a, b in pairs])])


def gather(workflow: Workflow, name: str, sources: Sequence[tuple[Any, str]]) -> Node:
    """A node whose ``out`` joins, in one list, a field of each source."""
    merge = _Node(Merge(len(sources)), name=name, run_without_submitting=True)
    for number, (source, field) in enumerate(sources, 1):
        link(workflow, source, merge, f"{field}>in{number}")
    return merge


def gather_warnings(workflow: Workflow, sources: Sequence[Any], target: Node) -> None:
    merge = gather(workflow, "warnings", [(source, "warnings") for source in sources])
    link(workflow, merge, target, "out>warnings")


def given(**inputs: Any) -> dict[str, Any]:
    """Inputs as Nipype wants them: paths as strings, and nothing for None."""
    return {k: str(v) if isinstance(v, Path) else v for k, v in inputs.items() if v is not None}
