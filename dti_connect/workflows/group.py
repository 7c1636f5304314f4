"""From participant results to an atlas and to tables."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from ..dataset.results import Result
from ..interfaces import BuildAtlas, MeasureReproducibility, StackResults, TabulateMeasures
from ..interfaces.group import PublishGroup
from .graph import gather, gather_warnings, link, ports

_GB_A_RESULT = 0.0015


def _stacking_node(workflow: Workflow, inputnode: Node, n_results: int, n_threads: int) -> Node:
    node = Node(StackResults(), name="read_results", mem_gb=0.5 + _GB_A_RESULT * n_results)
    node.n_procs = n_threads
    link(workflow, inputnode, node, "results")
    return node


def init_atlas_wf(
    *,
    threshold: float = 0.25,
    groups: Mapping[str, Sequence[str]] | None = None,
    n_results: int = 100,
    n_threads: int = 1,
    name: str = "atlas_wf",
) -> Workflow:
    """Build the atlases, and the tables of measures and of quality.

    Parameters
    ----------
    threshold : float
        The proportion above which a person counts as connected.
    groups : mapping, optional
        The people (``sub-01``) of each further atlas, by its name.
    n_results : int
        About how many there are, from which the nodes declare their needs.

    Inputs
    ------
    results
        The ``dseg.json`` in template space of each scan, all of one scheme.
    participants, participants_json, missing
        Optional.

    Outputs
    -------
    atlas_files, table_files, warnings
    stack
        For the reproducibility workflow.
    """
    workflow, mem_gb = Workflow(name), 0.5 + _GB_A_RESULT * n_results
    inputnode = ports("inputnode", "results participants participants_json missing")
    outputnode = ports("outputnode", "atlas_files table_files stack warnings")
    stack = _stacking_node(workflow, inputnode, n_results, n_threads)
    atlas = Node(
        BuildAtlas(threshold=threshold, groups=dict(groups or {})),
        name="build_atlas",
        mem_gb=mem_gb,
    )
    measures = Node(TabulateMeasures(), name="tabulate_measures", mem_gb=mem_gb)

    link(workflow, inputnode, atlas, "results")
    link(workflow, inputnode, measures, "results participants participants_json missing")
    for target in (atlas, measures, outputnode):
        link(workflow, stack, target, "stack")
    link(workflow, atlas, outputnode, "files>atlas_files")
    link(workflow, measures, outputnode, "files>table_files")
    gather_warnings(workflow, [stack, atlas, measures], outputnode)
    return workflow


def init_reproducibility_wf(
    *,
    stacked: bool = False,
    n_results: int = 100,
    n_threads: int = 1,
    name: str = "reproducibility_wf",
) -> Workflow:
    """Measure overlap in each of Traynor's three designs that the results allow.

    Inputs
    ------
    results
        As for `init_atlas_wf`.
    stack
        If `stacked`: that workflow's output, which spares reading the results again.

    Outputs
    -------
    table_files, warnings
    """
    workflow = Workflow(name)
    inputnode = ports("inputnode", "results stack")
    outputnode = ports("outputnode", "table_files warnings")
    stack = inputnode if stacked else _stacking_node(workflow, inputnode, n_results, n_threads)
    measure = Node(
        MeasureReproducibility(), name="measure_overlap", mem_gb=0.6 + _GB_A_RESULT * n_results
    )
    link(workflow, inputnode, measure, "results")
    link(workflow, stack, measure, "stack")
    link(workflow, measure, outputnode, "files>table_files warnings")
    return workflow


def init_group_wf(
    *,
    results: Sequence[Result],
    out_dir: Path,
    threshold: float,
    groups: Mapping[str, Sequence[str]],
    people: dict[str, Any],
    provenance: dict[str, Any],
    n_threads: int,
) -> Workflow:
    """The whole graph of one scheme. `people` are the atlas workflow's optional inputs."""
    scheme, sidecars = results[0].scheme.name, [str(result.sidecar) for result in results]
    workflow = Workflow(scheme)
    atlas = init_atlas_wf(
        threshold=threshold, groups=groups, n_results=len(results), n_threads=n_threads
    )
    atlas.inputs.inputnode.trait_set(results=sidecars, **people)
    reproducibility = init_reproducibility_wf(stacked=True, n_results=len(results))
    reproducibility.inputs.inputnode.results = sidecars
    publish = Node(
        PublishGroup(out_dir=str(out_dir.absolute()), scheme=scheme, provenance=provenance),
        name="write_group",
        run_without_submitting=True,
    )
    link(workflow, atlas, reproducibility, "stack")
    sources = [(atlas, "atlas_files"), (atlas, "table_files"), (reproducibility, "table_files")]
    link(workflow, gather(workflow, "files", sources), publish, "out>files")
    return workflow
