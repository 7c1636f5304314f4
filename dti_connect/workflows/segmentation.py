"""The workflows that take fibre orientations and masks to parcels, or to data-driven clusters."""

from dataclasses import dataclass
from typing import Any

from nipype import Node, Workflow

from ..anatomy.zones import load_scheme
from ..derivatives.outputs import (
    CLUSTER_OUTPUTS,
    PARCEL_OUTPUTS,
    PARCEL_PATH_OUTPUTS,
    PATHWAY_OUTPUTS,
)
from ..interfaces import ClusterSeeds, MapParcelPaths, Parcellate, Track
from ..interfaces.segmentation import MeasurePaths
from ..settings import Settings
from .graph import gather_warnings, identity_node, job_node
from .masking import MASKS

TRACKING_PORTS = (
    *MASKS,
    "brain",
    "to_template",
    "from_template",
    "transform",
    "template",
    "fa",
    "md",
    "ad",
    "rd",
    "white",
    "lesion",
)
"""The inputs, besides ``fit_dir``, that the segmentation and clustering workflows both take."""

_THALAMUS_MM3 = 8000
"""The volume that one hemisphere's seed is assumed to have, to estimate the time of tracking."""
_STREAMLINES_TO_CONVERGE = 400
"""The number of streamlines from each seed voxel with which parcels converge, on average."""
_SECONDS_PER_STREAMLINE = 1.8e-7
"""The scale of the estimated time of tracking, before the step length and draws are allowed for."""
_STEP_COST_IN_DRAWS = 4
"""The time that a step takes besides comparing its draws, as a multiple of the time of one."""


@dataclass(frozen=True)
class _TrackingNodes:
    """A factory of tracking nodes that share their settings and their estimated resources."""

    settings: Settings
    n_threads: int
    gb: float
    streamlines: int
    """The number of streamlines from each seed voxel that the estimate of the time assumes."""

    def node(self, interface: Any, name: str) -> Node:
        """Give a tracking interface its settings and random seed, and return it as a node."""
        settings = self.settings
        tracking = settings.segmentation_tracking
        interface.inputs.trait_set(settings=tracking.model_dump(), random_seed=settings.random_seed)
        n_seeds = _THALAMUS_MM3 / (settings.anatomy.voxel_mm or 1) ** 3
        work_per_step = _STEP_COST_IN_DRAWS + (tracking.draws or 1)
        work = _SECONDS_PER_STREAMLINE * n_seeds * self.streamlines * work_per_step
        seconds = 1 + work / tracking.step_length
        return job_node(interface, name, gb=self.gb, seconds=seconds, threads=self.n_threads)


def init_segmentation_wf(
    *,
    settings: Settings | None = None,
    n_threads: int = 1,
    field_gb: float = 0.1,
    measure_paths: bool = True,
    name: str = "segmentation_wf",
) -> Workflow:
    """Build the workflow that tracks from the seeds and labels each voxel by its likeliest target.

    Parameters
    ----------
    settings : Settings, optional
        The settings of the tracking and the labelling, and the target scheme.
    n_threads : int
        The number of threads for each hemisphere.
    field_gb : float
        The size of the fibre orientations in memory, from which the nodes' memory is estimated.
    measure_paths : bool
        Map each target's pathway during the same tracking, and measure along it.

    Returns
    -------
    nipype.Workflow
        Inputs: ``fit_dir``, a fit or bedpostx folder; the eight masks of `init_masking_wf`; the
        anatomical reference's ``brain``, ``to_template`` and ``from_template``; and the scan's
        ``transform``. Optionally, ``template``, the tensor maps ``fa``, ``md``, ``ad`` and ``rd``,
        and the masks ``white`` and ``lesion``.

        Outputs: those of `Parcellate`; the pathway maps ``paths`` and ``template_paths``;
        ``left_reach`` and ``right_reach``, for `init_clustering_wf`; and, if the settings ask for
        them, each parcel's pathway in ``left_paths`` and ``right_paths``.

    Examples
    --------
    >>> init_segmentation_wf(n_threads=2).inputs.inputnode.fit_dir = "fit"
    """
    settings = settings or Settings()
    workflow = Workflow(name)
    inputnode = identity_node("inputnode", "fit_dir", *TRACKING_PORTS)
    outputnode = identity_node(
        "outputnode",
        *PARCEL_OUTPUTS,
        "summary",
        "left_reach",
        "right_reach",
        *PATHWAY_OUTPUTS,
        *PARCEL_PATH_OUTPUTS,
        "warnings",
    )
    until_converged = settings.resolved().shortcuts.until_converged
    streamlines = _STREAMLINES_TO_CONVERGE if until_converged else settings.tracking.per_seed
    gb = 0.5 + field_gb
    tracking = _TrackingNodes(settings, n_threads, gb, streamlines)

    left, right = _track_to_targets(workflow, inputnode, tracking, until_converged, measure_paths)
    label = _label_parcels(workflow, inputnode, left, right, outputnode, settings, n_threads)
    if measure_paths:
        _measure_pathways(workflow, inputnode, left, right, label, outputnode, gb)
    if settings.segmentation.paths:
        _map_parcel_pathways(workflow, inputnode, left, right, label, outputnode, tracking)
    gather_warnings(workflow, outputnode)
    return workflow


def _labelling_settings(settings: Settings) -> dict[str, Any]:
    """Return the segmentation settings that affect the labels, as an interface takes them."""
    return settings.segmentation.model_dump(exclude={"paths"})


def _connect_seeds(workflow: Workflow, inputnode: Node, left: Node, right: Node) -> None:
    """Connect the fit and each hemisphere's seed, termination and exclusion masks to its step."""
    workflow.connect([
        (inputnode, left, [
            ("fit_dir", "fit_dir"),
            ("transform", "transform"),
            ("left_seeds", "seeds"),
            ("left_stop", "stop"),
            ("left_avoid", "avoid"),
        ]),
        (inputnode, right, [
            ("fit_dir", "fit_dir"),
            ("transform", "transform"),
            ("right_seeds", "seeds"),
            ("right_stop", "stop"),
            ("right_avoid", "avoid"),
        ]),
    ])  # fmt: skip


def _connect_targets(
    workflow: Workflow, inputnode: Node, left: Node, right: Node, settings: Settings
) -> None:
    """Connect each hemisphere's targets to its step, and the white matter mask if it is used."""
    workflow.connect(inputnode, "left_targets", left, "targets")
    workflow.connect(inputnode, "right_targets", right, "targets")
    if settings.masking.block_false_routes:
        workflow.connect(inputnode, "white", left, "white")
        workflow.connect(inputnode, "white", right, "white")


def _track_to_targets(
    workflow: Workflow,
    inputnode: Node,
    tracking: _TrackingNodes,
    until_converged: bool,
    map_paths: bool,
) -> tuple[Node, Node]:
    """Add and return the steps that count the left and the right hemisphere's streamlines."""
    inputs: dict[str, Any] = {"map_paths": map_paths}
    if until_converged:
        inputs["converge_for"] = _labelling_settings(tracking.settings)
    left = tracking.node(Track(**inputs), "track_left")
    right = tracking.node(Track(**inputs), "track_right")
    _connect_seeds(workflow, inputnode, left, right)
    _connect_targets(workflow, inputnode, left, right, tracking.settings)
    return left, right


def _connect_labelling(workflow: Workflow, inputnode: Node, label: Node, outputnode: Node) -> None:
    """Connect the seeds, transforms and tensor maps to a `Parcellate` step, and its outputs."""
    workflow.connect([
        (inputnode, label, [
            ("left_seeds", "left_seeds"),
            ("right_seeds", "right_seeds"),
            ("brain", "brain"),
            ("to_template", "to_template"),
            ("from_template", "from_template"),
            ("transform", "transform"),
            ("template", "template"),
            ("fa", "fa"),
            ("md", "md"),
        ]),
        (label, outputnode, [
            ("dseg", "dseg"),
            ("probseg", "probseg"),
            ("raw", "raw"),
            ("reach", "reach"),
            ("certainty", "certainty"),
            ("connected", "connected"),
            ("template_dseg", "template_dseg"),
            ("template_probseg", "template_probseg"),
            ("template_raw", "template_raw"),
            ("template_reach", "template_reach"),
            ("template_certainty", "template_certainty"),
            ("template_connected", "template_connected"),
            ("labels", "labels"),
            ("stats", "stats"),
            ("summary", "summary"),
        ]),
    ])  # fmt: skip


def _label_parcels(
    workflow: Workflow,
    inputnode: Node,
    left: Node,
    right: Node,
    outputnode: Node,
    settings: Settings,
    n_threads: int,
) -> Node:
    """Add and return the step that labels the seeds from both hemispheres' tracking."""
    interface = Parcellate(
        zones=settings.masking.zones,
        settings=_labelling_settings(settings),
        streamlines=settings.tracking.per_seed,
    )
    label = job_node(interface, "label_parcels", gb=0.8, seconds=2, threads=n_threads)
    _connect_labelling(workflow, inputnode, label, outputnode)
    workflow.connect([
        (left, label, [
            ("scores", "left_counts"),
            ("reach", "left_reach"),
            ("streamlines", "left_streamlines"),
        ]),
        (right, label, [
            ("scores", "right_counts"),
            ("reach", "right_reach"),
            ("streamlines", "right_streamlines"),
        ]),
        (left, outputnode, [("reach", "left_reach")]),
        (right, outputnode, [("reach", "right_reach")]),
    ])  # fmt: skip
    if settings.tracking.distance_correction:
        # The scores are then not streamline counts, so the counts are needed too. Distance
        # correction favours long streamlines, so detours are not discounted.
        workflow.connect(left, "streamline_counts", label, "left_arrivals")
        workflow.connect(right, "streamline_counts", label, "right_arrivals")
    else:
        workflow.connect(left, "seed_distances", label, "left_seed_distances")
        workflow.connect(right, "seed_distances", label, "right_seed_distances")
    return label


def _measure_pathways(
    workflow: Workflow,
    inputnode: Node,
    left: Node,
    right: Node,
    label: Node,
    outputnode: Node,
    gb: float,
) -> None:
    """Add the step that maps the pathway to each target and measures along it."""
    measure = job_node(MeasurePaths(), "measure_paths", gb=gb)
    workflow.connect([
        (inputnode, measure, [
            ("left_seeds", "left_seeds"),
            ("right_seeds", "right_seeds"),
            ("to_template", "to_template"),
            ("transform", "transform"),
            ("template", "template"),
            ("fa", "fa"),
            ("md", "md"),
            ("ad", "ad"),
            ("rd", "rd"),
            ("white", "white"),
            ("lesion", "lesion"),
        ]),
        (left, measure, [
            ("paths", "left_paths"),
            ("streamline_counts", "left_arrivals"),
            ("distances", "left_distances"),
        ]),
        (right, measure, [
            ("paths", "right_paths"),
            ("streamline_counts", "right_arrivals"),
            ("distances", "right_distances"),
        ]),
        (measure, label, [("measures", "path_measures")]),
        (measure, outputnode, [("paths", "paths"), ("template_paths", "template_paths")]),
    ])  # fmt: skip


def _map_parcel_pathways(
    workflow: Workflow,
    inputnode: Node,
    left: Node,
    right: Node,
    label: Node,
    outputnode: Node,
    tracking: _TrackingNodes,
) -> None:
    """Add the steps that track again from each finished parcel, to map its own pathway."""
    # The right hemisphere's parcels are numbered after the left's.
    first_right_label = len(load_scheme(tracking.settings.masking.zones).zones) + 1
    map_left = tracking.node(MapParcelPaths(), "map_paths_left")
    map_right = tracking.node(MapParcelPaths(first_label=first_right_label), "map_paths_right")
    _connect_seeds(workflow, inputnode, map_left, map_right)
    _connect_targets(workflow, inputnode, map_left, map_right, tracking.settings)
    workflow.connect([
        (left, map_left, [("streamlines", "streamlines")]),
        (right, map_right, [("streamlines", "streamlines")]),
        (label, map_left, [("dseg", "parcels")]),
        (label, map_right, [("dseg", "parcels")]),
        (map_left, outputnode, [("paths", "left_paths")]),
        (map_right, outputnode, [("paths", "right_paths")]),
    ])  # fmt: skip


def init_clustering_wf(
    *,
    settings: Settings | None = None,
    n_threads: int = 1,
    field_gb: float = 0.1,
    name: str = "clustering_wf",
) -> Workflow:
    """Build the workflow that clusters the seeds by where their streamlines go, without targets.

    Parameters
    ----------
    settings : Settings, optional
        The settings of the tracking and the clustering.
    n_threads : int
        The number of threads for each hemisphere.
    field_gb : float
        The size of the fibre orientations in memory, from which the nodes' memory is estimated.

    Returns
    -------
    nipype.Workflow
        Inputs: those of `init_segmentation_wf`, and its outputs ``left_reach`` and ``right_reach``.

        Outputs: those of `Parcellate`, whose proportions are here cluster memberships; a picture of
        each hemisphere's matrix, ``left_matrix`` and ``right_matrix``; and the eigenvalues of those
        matrices, in ``left_spectrum`` and ``right_spectrum``.

    Examples
    --------
    >>> init_clustering_wf(settings=dc.Settings(clusters={"count": 4})).name
    'clustering_wf'
    """
    settings = settings or Settings()
    workflow = Workflow(name)
    inputnode = identity_node("inputnode", "fit_dir", *TRACKING_PORTS, "left_reach", "right_reach")
    outputnode = identity_node(
        "outputnode",
        *PARCEL_OUTPUTS,
        "summary",
        *CLUSTER_OUTPUTS,
        "left_spectrum",
        "right_spectrum",
        "warnings",
    )
    tracking = _TrackingNodes(
        settings, n_threads, gb=1.6 + field_gb, streamlines=5 * settings.clusters.streamlines
    )
    left = tracking.node(ClusterSeeds(clusters=settings.clusters.model_dump()), "cluster_left")
    right = tracking.node(ClusterSeeds(clusters=settings.clusters.model_dump()), "cluster_right")
    _connect_seeds(workflow, inputnode, left, right)
    _label_clusters(workflow, inputnode, left, right, outputnode, settings)
    gather_warnings(workflow, outputnode)
    return workflow


def _label_clusters(
    workflow: Workflow,
    inputnode: Node,
    left: Node,
    right: Node,
    outputnode: Node,
    settings: Settings,
) -> None:
    """Add the step that labels each seed voxel by its greatest cluster membership."""
    # Memberships are not streamline counts, so they are not smoothed, balanced or thresholded.
    unadjusted = settings.segmentation.changed(
        smoothing_mm=0, balance_zones=False, min_reach=0, min_arrivals=0
    )
    interface = Parcellate(
        zones=settings.clusters.scheme, settings=unadjusted.model_dump(exclude={"paths"})
    )
    label = job_node(interface, "label_clusters", gb=0.8)
    _connect_labelling(workflow, inputnode, label, outputnode)
    workflow.connect([
        (inputnode, label, [("left_reach", "left_reach"), ("right_reach", "right_reach")]),
        (left, label, [("memberships", "left_counts")]),
        (right, label, [("memberships", "right_counts")]),
        (left, outputnode, [("picture", "left_matrix"), ("summary", "left_spectrum")]),
        (right, outputnode, [("picture", "right_matrix"), ("summary", "right_spectrum")]),
    ])  # fmt: skip
