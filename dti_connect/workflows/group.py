"""From participant results to an atlas and to tables."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from ..derivatives.designs import Designs
from ..derivatives.results import Result
from ..interfaces import BuildAtlas, MeasureReproducibility, StackResults, TabulateMeasures
from ..interfaces.base import DEFAULTS
from ..interfaces.group import CompareGroups, MeasureCommonPaths, MeasureDeviations
from ..interfaces.outputs import PublishGroup
from ..interfaces.reports import ReportGroup
from ..settings import Settings
from .graph import gather, gather_warnings, job, light, ports, same, set_inputs

_GB_A_RESULT = 0.002


def _stacking_node(workflow: Workflow, inputnode: Node, n_results: int, n_threads: int) -> Node:
    gb, seconds = 0.5 + _GB_A_RESULT * n_results, 5 + 0.7 * n_results
    node = job(StackResults(), "read_results", gb=gb, seconds=seconds, threads=n_threads)
    workflow.connect(inputnode, "results", node, "results")
    return node


def init_atlas_wf(
    *,
    threshold: float = DEFAULTS.group.threshold,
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
    n_results, n_threads : int
        About how many results there are, and the threads that read them.

    Returns
    -------
    nipype.Workflow
        From ``results``, the ``dseg.json`` in template space of each scan, all of one scheme; and
        optionally ``participants``, ``participants_json``, ``sessions``, ``sessions_json`` and
        ``missing``.
        To ``atlas_files``; ``table_files``, of which ``wide`` is one; and ``stack`` and ``common``
        for `init_reproducibility_wf`.

    Examples
    --------
    >>> init_atlas_wf(groups={"patients": ["sub-01"]}).inputs.inputnode.missing = ["sub-03"]
    """
    workflow, gb = Workflow(name), 0.5 + _GB_A_RESULT * n_results
    to_tabulate = (
        "results",
        "participants",
        "participants_json",
        "sessions",
        "sessions_json",
        "missing",
    )
    inputnode = ports("inputnode", *to_tabulate)
    outputnode = ports(
        "outputnode", "atlas_files", "table_files", "wide", "stack", "common", "warnings"
    )
    stack = _stacking_node(workflow, inputnode, n_results, n_threads)
    atlas = job(BuildAtlas(threshold=threshold, groups=dict(groups or {})), "build_atlas", gb=gb)
    measures = job(TabulateMeasures(), "tabulate_measures", gb=gb)
    seconds = 3 + 0.5 * n_results
    paths = job(
        MeasureCommonPaths(),
        "measure_common_paths",
        gb=0.6 + 0.3 * n_threads,
        seconds=seconds,
        threads=n_threads,
    )
    maps = gather(workflow, "maps", [(atlas, "files"), (paths, "files")])
    workflow.connect([
        (inputnode, atlas, [("results", "results")]),
        (inputnode, measures, same(to_tabulate)),
        (stack, atlas, [("stack", "stack")]),
        (stack, measures, [("stack", "stack")]),
        (stack, outputnode, [("stack", "stack")]),
        (inputnode, paths, [("results", "results")]),
        (paths, measures, [("common", "common")]),
        (paths, outputnode, [("common", "common")]),
        (maps, outputnode, [("out", "atlas_files")]),
        (measures, outputnode, [("files", "table_files"), ("wide", "wide")]),
    ])  # fmt: skip
    gather_warnings(workflow, outputnode)
    return workflow


def init_reproducibility_wf(
    *,
    stacked: bool = False,
    n_results: int = 100,
    n_threads: int = 1,
    name: str = "reproducibility_wf",
) -> Workflow:
    """Measure overlap in each of Traynor's three designs that the results allow.

    Parameters
    ----------
    stacked : bool
        The ``stack`` of `init_atlas_wf` is an input, which spares reading the results again.
    n_results, n_threads : int
        As for that.

    Returns
    -------
    nipype.Workflow
        From ``results``, as for `init_atlas_wf`, and optionally its ``common``; to ``table_files``.

    Examples
    --------
    >>> init_reproducibility_wf(stacked=True).list_node_names()
    ['inputnode', 'measure_overlap', 'outputnode']
    """
    workflow = Workflow(name)
    inputnode = ports("inputnode", "results", "stack", "common")
    outputnode = ports("outputnode", "table_files", "warnings")
    stack = inputnode if stacked else _stacking_node(workflow, inputnode, n_results, n_threads)
    gb, seconds = 0.6 + _GB_A_RESULT * n_results, 5 + 0.5 * n_results + 2e-4 * n_results**2
    measure = job(MeasureReproducibility(), "measure_overlap", gb=gb, seconds=seconds)
    workflow.connect([
        (inputnode, measure, [("results", "results"), ("common", "common")]),
        (stack, measure, [("stack", "stack")]),
        (measure, outputnode, [("files", "table_files"), ("warnings", "warnings")]),
    ])  # fmt: skip
    return workflow


@dataclass(frozen=True)
class Pool:
    """Results of one scheme, and what the group level is to make of them."""

    results: Sequence[Result]
    groups: Mapping[str, Sequence[str]]
    people: dict[str, Any]
    """The atlas workflow's optional inputs."""
    provenance: dict[str, Any]
    designs: Designs
    measures: Sequence[str]


def _statistics_nodes(pool: Pool, settings: Settings) -> list[Node]:
    """Return a node for each of ``--compare`` and ``--deviations`` that was asked for."""
    scheme = pool.results[0].scheme.name
    sidecars = [str(result.sidecar) for result in pool.results]
    gb = 1 + 3 * _GB_A_RESULT * len(pool.results)
    nodes = []
    if design := pool.designs.comparison:
        compare = CompareGroups(
            results=sidecars,
            design=asdict(design),
            measures=list(pool.measures),
            permutations=settings.group.permutations,
            random_seed=settings.random_seed,
        )
        # The voxelwise test is nearly all of the work, which grows with the size of each model.
        model_sizes = [
            (each.tested.shape[1] + each.nuisance.shape[1]) * each.tested.shape[1] ** 2
            for each in design.contrasts()
        ]
        seconds_each = 2e-5 * (len(design.participants) + 50) * sum(model_sizes)
        seconds = 10 + 0.1 * len(design.scans) + settings.group.permutations * seconds_each
        nodes.append(job(compare, f"compare_{scheme}", gb=gb, seconds=seconds))
    if design := pool.designs.deviations:
        deviations = MeasureDeviations(
            results=sidecars, design=asdict(design), measures=list(pool.measures)
        )
        nodes.append(job(deviations, f"measure_{scheme}_deviations", gb=gb))
    return nodes


def init_group_wf(
    pools: Sequence[Pool], out_dir: Path, settings: Settings, n_threads: int
) -> Workflow:
    """The whole graph of the group level."""
    workflow, out, records, stacks = Workflow("group"), str(out_dir.absolute()), [], []
    for pool in pools:
        scheme, sidecars = pool.results[0].scheme.name, [str(r.sidecar) for r in pool.results]
        atlas = init_atlas_wf(
            threshold=settings.group.threshold,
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
        files: list[tuple[Any, str]] = [
            (atlas, "outputnode.atlas_files"),
            (atlas, "outputnode.table_files"),
        ]
        files.append((overlap, "outputnode.table_files"))
        warned: list[tuple[Any, str]] = [
            (atlas, "outputnode.warnings"),
            (overlap, "outputnode.warnings"),
        ]
        for test in _statistics_nodes(pool, settings):
            workflow.connect(atlas, "outputnode.stack", test, "stack")
            workflow.connect(atlas, "outputnode.wide", test, "wide")
            files.append((test, "files"))
            warned.append((test, "warnings"))
        workflow.connect([
            (atlas, overlap, same(["stack", "common"], "outputnode.", "inputnode.")),
            (gather(workflow, f"{scheme}_files", files), publish, [("out", "files")]),
            (gather(workflow, f"{scheme}_warnings", warned), publish, [("out", "warnings")]),
        ])  # fmt: skip
        records.append((publish, "record"))
        stacks.append((atlas, "outputnode.stack"))
    n_results = max(len(pool.results) for pool in pools)
    gb, seconds = 0.6 + _GB_A_RESULT * n_results, 10 + 0.03 * n_results
    report = job(ReportGroup(out_dir=out), "write_report", gb=gb, seconds=seconds)
    workflow.connect(gather(workflow, "records", records), "out", report, "records")
    workflow.connect(gather(workflow, "stacks", stacks), "out", report, "stacks")
    return workflow
