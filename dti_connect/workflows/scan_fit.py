"""The stage of a scan's workflow that fits the fibre orientations."""

from nipype import Node

from ..interfaces import FitOrientations
from ..interfaces.masks import MaskWhiteMatter
from ..orientation.models import uses_collapsed_sampler
from .graph import job_node, numbered
from .scan_graph import ScanGraph


def fit_fibre_orientations(
    graph: ScanGraph, register: Node, corrected: Node, denoised: Node
) -> Node:
    """Fit the scan, unless it is a bedpostx folder, and return the node that has ``fit_dir``."""
    if graph.settings.fit.model == "regularised" and not graph.scan.bedpostx:
        _mask_white_matter(graph, register)
    graph.workflow.connect([
        (denoised, graph.to_fit, [("dwi", "dwi")]),
        (graph.prepared, graph.to_fit, [("grad", "grad")]),
        (corrected, graph.to_fit, [("mask", "mask")]),
    ])  # fmt: skip
    return graph.prepared if graph.scan.bedpostx else add_fit(graph, repeat=1)


def _mask_white_matter(graph: ScanGraph, register: Node) -> None:
    """Add the step that makes the white matter mask for the regularised model."""
    white = job_node(MaskWhiteMatter(), "fit_white_matter", gb=0.6)
    graph.workflow.connect([
        (graph.inputnode, white, [("brain", "brain"), ("grey", "grey"), ("csf", "csf")]),
        (register, white, [("transform", "transform")]),
        (white, graph.to_fit, [("mask", "white_matter")]),
    ])  # fmt: skip


def random_seed_of(graph: ScanGraph, repeat: int) -> int:
    """Return the random seed of a repeat of the fit or the tracking, counted from 1."""
    return graph.settings.random_seed + repeat - 1


def add_fit(graph: ScanGraph, repeat: int) -> Node:
    """Add and return a step that fits the scan with the random seed of this repeat."""
    size = graph.size
    has_t1w = graph.context.participant.space == "T1w"
    interface = FitOrientations(
        settings=graph.settings.fit.model_dump(),
        collapsed=uses_collapsed_sampler(graph.settings),
        random_seed=random_seed_of(graph, repeat),
    )
    # MCMC reads only the brain's voxels. The other models also read the whole image.
    scans_in_memory = 0.4 if graph.settings.fit.model in ("sticks", "tensor") else 1.4
    fit = job_node(
        interface,
        numbered("fit", repeat),
        gb=0.4 + scans_in_memory * size.scan_gb + size.field_gb,
        seconds=size.fit_seconds,
        threads=size.fit_threads(graph.context.threads_per_scan, with_t1w=has_t1w),
    )
    graph.workflow.connect([
        (graph.to_fit, fit, [
            ("dwi", "dwi"),
            ("grad", "grad"),
            ("mask", "mask"),
            ("white_matter", "white_matter"),
        ]),
    ])  # fmt: skip
    return fit
