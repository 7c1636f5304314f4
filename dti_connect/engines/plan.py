"""Flatten a nested Nipype workflow into a plan: the list of nodes that an engine runs."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Node, Workflow
from nipype.interfaces.base import isdefined

from ..interfaces.base import Step
from ..io.files import write_text
from .jobs import Claim

Port = tuple[Node, str]
"""A node, and the name of one of its inputs or outputs."""

_EXECUTION_CONFIG = {
    "hash_method": "timestamp",
    "remove_unnecessary_outputs": False,
    "stop_on_first_rerun": False,
    "create_report": False,
    "check_version": False,
}
"""The Nipype options that every node gets, whatever a user's nipype.cfg says about caching."""


def _resolve_port(node: Any, field: str) -> Port:
    """Return the node and port that a field names, such as a workflow's ``inputnode.dwi``."""
    *inner_path, port_name = field.split(".")
    if inner_path:
        node = node.get_node(".".join(inner_path))
    return node, port_name


def _flatten(workflow: Workflow, hierarchy: str, edges: dict[Port, Port]) -> Iterator[Node]:
    """Yield the nodes of a workflow and of its sub-workflows, other than identity nodes.

    Every connection on the way is added to `edges`, as ``{input port: output port}``.
    """
    for source, destination, data in workflow._graph.edges(data=True):
        for output_field, input_field in data["connect"]:
            edges[_resolve_port(destination, input_field)] = _resolve_port(source, output_field)
    for node in workflow._graph:
        if isinstance(node, Workflow):
            yield from _flatten(node, f"{hierarchy}.{node.name}", edges)
        elif not isinstance(node.interface, IdentityInterface):
            node._hierarchy = hierarchy
            yield node


def _bypass_identity_nodes(
    nodes: list[Node], edges: dict[Port, Port]
) -> dict[Node, dict[str, Port]]:
    """Return the output port that feeds each input of each node, looking through identity nodes.

    A value that was set on an identity node is copied straight to the inputs that it feeds.
    """
    sources: dict[Node, dict[str, Port]] = {node: {} for node in nodes}
    for (node, input_name), port in edges.items():
        if node not in sources:
            continue
        while port[0] not in sources and port in edges:
            port = edges[port]
        source, output_name = port
        if source in sources:
            sources[node][input_name] = port
        elif isdefined(value := getattr(source.inputs, output_name)):
            setattr(node.inputs, input_name, value)
    return sources


@dataclass(frozen=True, eq=False)
class Plan:
    """The nodes of one workflow with their connections, and the work folder in which they run."""

    sources: dict[Node, dict[str, Port]]
    """The output port that feeds each connected input of each node, in topological order."""
    folder: Path
    token: str
    """A random text that identifies this plan as the owner of the work folder."""

    @classmethod
    def of(cls, workflow: Workflow, base_dir: Path) -> "Plan":
        """Return the plan of a workflow, whose work folder will be inside `base_dir`.

        Nipype's own flattening copies the workflow twice, and takes ten times as long.
        """
        edges: dict[Port, Port] = {}
        nodes = list(_flatten(workflow, workflow.name, edges))
        sources = _bypass_identity_nodes(nodes, edges)
        for node in sources:
            node.base_dir = str(base_dir.absolute())
            node.config = {"execution": _EXECUTION_CONFIG}
        graph = {node: [source for source, _ in ports.values()] for node, ports in sources.items()}
        ordered = {node: sources[node] for node in TopologicalSorter(graph).static_order()}
        return cls(ordered, base_dir.absolute() / workflow.name, uuid.uuid4().hex)

    @property
    def steps(self) -> list[Node]:
        """Return the nodes that do real work, leaving out those that only merge lists."""
        return [node for node in self.sources if isinstance(node.interface, Step)]

    def parents(self, node: Node) -> list[Node]:
        """Return the nodes directly upstream of a node, each once."""
        return list(dict.fromkeys(source for source, _ in self.sources[node].values()))

    @property
    def claim(self) -> Claim:
        """Return the claim by which a job can check that this plan still owns its work folder."""
        return Claim(self.folder / ".owner", self.token)

    def take_over(self) -> None:
        """Make this plan the owner of its work folder, so that an earlier run's jobs stop."""
        write_text(self.claim.path, self.token)
