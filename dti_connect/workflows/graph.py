"""Shorthand for building graphs.

The graphs use plain nodes and plain connections only: no iterables, map nodes or functions on
edges. Any engine that can run a list of nodes with named edges can therefore run them.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow


def ports(name: str, fields: str) -> Node:
    return Node(IdentityInterface(fields=fields.split()), name=name)


def link(workflow: Workflow, source: Any, target: Any, fields: str) -> None:
    """Connect fields, each written ``name`` or ``output>input``. Workflows go by their ports."""
    out_of = "outputnode." if isinstance(source, Workflow) else ""
    into = "inputnode." if isinstance(target, Workflow) else ""
    for field in fields.split():
        output, _, renamed = field.partition(">")
        workflow.connect(source, out_of + output, target, into + (renamed or output))


def gather(workflow: Workflow, name: str, sources: Sequence[tuple[Any, str]]) -> Node:
    """A node whose ``out`` joins, in one list, a field of each source."""
    merge = Node(Merge(len(sources)), name=name, run_without_submitting=True)
    for number, (source, field) in enumerate(sources, 1):
        link(workflow, source, merge, f"{field}>in{number}")
    return merge


def gather_warnings(workflow: Workflow, sources: Sequence[Any], target: Node) -> None:
    merge = gather(workflow, "warnings", [(source, "warnings") for source in sources])
    link(workflow, merge, target, "out>warnings")


def given(**inputs: Any) -> dict[str, Any]:
    """Inputs as Nipype wants them: paths as strings, and nothing for None."""
    return {k: str(v) if isinstance(v, Path) else v for k, v in inputs.items() if v is not None}
