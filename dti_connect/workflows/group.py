"""From participant results to an atlas and to tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from ..dataset.results import Result
from ..interfaces import BuildAtlas, MeasureReproducibility, StackResults, TabulateMeasures
from ..interfaces.group import PublishGroup
from ..interfaces.reports import ReportGroup
from .graph import gather, gather_warnings, light, link, ports, set_inputs, step

_GB_A_RESULT = 0.0015


def _stacking_node(workflow: Workflow, inputnode: Node, n_results: int, n_threads: int) -> Node:
    gb = 0.5 + _GB_A_RESULT * n_results
    node = step(
        StackResults(), "read_results", gb=gb, seconds=5 + 0.4 * n_results, threads=n_threads
    )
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
    atlas = step(
        BuildAtlas(threshold=threshold, groups=dict(groups or {})),
        "build_atlas",
        gb=mem_gb,
    )
    measures = step(TabulateMeasures(), "tabulate_measures", gb=mem_gb)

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
    measure = step(
        MeasureReproducibility(),
        "measure_overlap",
        gb=0.6 + _GB_A_RESULT * n_results,
        seconds=5 + 0.5 * n_results + 2e-4 * n_results**2,
    )
    link(workflow, inputnode, measure, "results")
    link(workflow, stack, measure, "stack")
    link(workflow, measure, outputnode, "files>table_files warnings")
    return workflow


@dataclass(frozen=True)
class Pool:
    """Results of one scheme, and what the group level is to make of them."""

    results: Sequence[Result]
    groups: Mapping[str, Sequence[str]]
    people: dict[str, Any]
    """The atlas workflow's optional inputs."""
    provenance: dict[str, Any]


def init_group_wf(
    *, pools: Sequence[Pool], out_dir: Path, threshold: float, n_threads: int
) -> Workflow:
    """The whole graph of the group level."""
    workflow, out, records, stacks = Workflow("group"), str(out_dir.absolute()), [], []
    for pool in pools:
        scheme, sidecars = pool.results[0].scheme.name, [str(r.sidecar) for r in pool.results]
        atlas = init_atlas_wf(
            threshold=threshold,
            groups=pool.groups,
            n_results=len(sidecars),
            n_threads=n_threads,
            name=f"{scheme}_atlas",
        )
        set_inputs(atlas, results=sidecars, **pool.people)
        overlap = init_reproducibility_wf(
            stacked=True, n_results=len(sidecars), name=f"{scheme}_reproducibility"
        )
        set_inputs(overlap, results=sidecars)
        publish = light(
            PublishGroup(out_dir=out, scheme=scheme, provenance=pool.provenance), f"write_{scheme}"
        )
        link(workflow, atlas, overlap, "stack")
        sources = [(atlas, "atlas_files"), (atlas, "table_files"), (overlap, "table_files")]
        link(workflow, gather(workflow, f"{scheme}_files", sources), publish, "out>files")
        warned = gather(
            workflow, f"{scheme}_warnings", [(atlas, "warnings"), (overlap, "warnings")]
        )
        link(workflow, warned, publish, "out>warnings")
        records.append((publish, "record"))
        stacks.append((atlas, "stack"))
    n_results = max(len(pool.results) for pool in pools)
    report = step(
        ReportGroup(out_dir=out),
        "write_report",
        gb=0.6 + _GB_A_RESULT * n_results,
        seconds=10 + 0.03 * n_results,
    )
    link(workflow, gather(workflow, "records", records), report, "out>records")
    link(workflow, gather(workflow, "stacks", stacks), report, "out>stacks")
    return workflow
