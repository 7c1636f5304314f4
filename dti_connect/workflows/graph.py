"""Shorthand for building graphs.

The graphs use plain nodes and plain connections only: no iterables, map nodes or functions on
edges. Any engine that can run a list of nodes with named edges can therefore run them.
"""

from collections.abc import Sequence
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


def gather_warnings(
    workflow: Workflow, sources: Sequence[Any], target: Node, name: str = "warnings"
) -> None:
    """Join the ``warnings`` of each source; for a pair (source, n), its ``warnings<n>``."""
    merge = Node(Merge(len(sources)), name=name, run_without_submitting=True)
    for number, source in enumerate(sources, 1):
        source, suffix = source if isinstance(source, tuple) else (source, "")
        link(workflow, source, merge, f"warnings{suffix}>in{number}")
    link(workflow, merge, target, "out>warnings")
