"""From an orientation field and masks to parcels."""

from typing import Any

from nipype import Node, Workflow

from ..anatomy.zones import SIDES, load_scheme
from ..interfaces import ClusterSeeds, MapParcelPaths, Parcellate, Track
from ..settings import Settings
from .graph import gather_warnings, link, ports, step
from .masking import MASKS

_IMAGES = ("dseg", "probseg", "reach", "certainty", "connected")
RESULTS = " ".join([*_IMAGES, *(f"template_{name}" for name in _IMAGES), "labels stats summary"])
SPECTRA = "left_matrix right_matrix left_spectrum right_spectrum"
_CONTEXT = "brain to_template from_template transform template fa md"
_THALAMUS_MM3 = 8000


def _tracking_node(
    interface: Any, name: str, settings: Settings, n_threads: int, gb: float, streamlines: int
) -> Node:
    tracking = settings.segmentation_tracking
    interface.inputs.trait_set(settings=tracking.model_dump(), random_seed=settings.random_seed)
    seeds = _THALAMUS_MM3 / (settings.anatomy.voxel_mm or 1) ** 3
    seconds = 3 + 3e-7 * seeds * streamlines * (0.6 + 0.6 * (tracking.draws or 1)) / tracking.step
    return step(interface, name, gb=gb, seconds=seconds, threads=n_threads)


def _masks_of(side: str, kinds: str) -> str:
    return " ".join(["fit_dir transform", *(f"{side}_{kind}>{kind}" for kind in kinds.split())])


def init_segmentation_wf(
    *,
    settings: Settings | None = None,
    n_threads: int = 1,
    field_gb: float = 0.1,
    name: str = "segmentation_wf",
) -> Workflow:
    """Track from both hemispheres' seeds, and label each by its likeliest zone.

    Parameters
    ----------
    n_threads : int
        For each hemisphere.
    field_gb : float
        The size of the orientation field, from which the nodes declare their needs.

    Inputs
    ------
    fit_dir
        A fit or bedpostx folder.
    left_seeds, left_targets, left_stop, left_avoid, and the same for the right
        From the masking workflow.
    brain, to_template, from_template, transform
        The anatomy, and the registration workflow's results for this scan.
    template, fa, md
        Optional.

    Outputs
    -------
    dseg, probseg, reach, certainty, connected, and each as template_dseg and so on
    labels, stats, summary, warnings
    left_reach, right_reach
        For the clustering workflow.
    left_paths, right_paths
        If the settings ask for paths.
    """
    settings = settings or Settings()
    workflow = Workflow(name)
    inputnode = ports("inputnode", f"fit_dir {MASKS} {_CONTEXT}")
    outputnode = ports(
        "outputnode", f"{RESULTS} left_reach right_reach left_paths right_paths warnings"
    )
    parcellate = step(
        Parcellate(
            zones=settings.masking.zones,
            settings=settings.segmentation.model_dump(exclude={"paths"}),
            streamlines=settings.tracking.per_seed,
        ),
        "label_parcels",
        gb=0.8,
    )
    link(workflow, inputnode, parcellate, f"left_seeds right_seeds {_CONTEXT}")
    link(workflow, parcellate, outputnode, RESULTS)

    def tracking_node(interface: Any, action: str, side: str) -> Node:
        node = _tracking_node(
            interface,
            f"{action}_{side}",
            settings,
            n_threads,
            0.6 + 2 * field_gb,
            settings.tracking.per_seed,
        )
        link(workflow, inputnode, node, _masks_of(side, "seeds targets stop avoid"))
        return node

    steps = [parcellate]
    n_zones = len(load_scheme(settings.masking.zones).zones)
    for side, first_label in zip(SIDES.values(), (1, n_zones + 1), strict=True):
        steps.append(tracking_node(Track(), "track", side))
        link(workflow, steps[-1], parcellate, f"counts>{side}_counts reach>{side}_reach")
        link(workflow, steps[-1], outputnode, f"reach>{side}_reach")
        if not settings.tracking.distance_correction:  # which asks for the opposite
            link(workflow, steps[-1], parcellate, f"distances>{side}_distances")
        if settings.segmentation.paths:
            paths = tracking_node(MapParcelPaths(first_label=first_label), "map_paths", side)
            link(workflow, parcellate, paths, "dseg>parcels")
            link(workflow, paths, outputnode, f"paths>{side}_paths")
    gather_warnings(workflow, steps, outputnode)
    return workflow


def init_clustering_wf(
    *,
    settings: Settings | None = None,
    n_threads: int = 1,
    field_gb: float = 0.1,
    name: str = "clustering_wf",
) -> Workflow:
    """Divide both hemispheres' seeds by where their streamlines go, with no targets.

    Parameters and inputs are those of `init_segmentation_wf`, with its outputs ``left_reach`` and
    ``right_reach``.

    Outputs
    -------
    dseg, probseg, and so on to warnings
        As for `init_segmentation_wf`; the proportions are memberships.
    left_matrix, right_matrix, left_spectrum, right_spectrum
        A picture of each matrix, and its eigenvalues.
    """
    settings, workflow = settings or Settings(), Workflow(name)
    inputnode = ports("inputnode", f"fit_dir {MASKS} {_CONTEXT} left_reach right_reach")
    outputnode = ports("outputnode", f"{RESULTS} {SPECTRA} warnings")
    as_they_are = {
        "smoothing_mm": 0,
        "balance_zones": False,
        "connected_share": settings.segmentation.connected_share,
    }
    parcellate = step(
        Parcellate(zones=settings.clusters.scheme, settings=as_they_are),
        "label_clusters",
        gb=0.8,
    )
    link(
        workflow, inputnode, parcellate, f"left_seeds right_seeds left_reach right_reach {_CONTEXT}"
    )
    link(workflow, parcellate, outputnode, RESULTS)
    steps = []
    for side in SIDES.values():
        cluster = ClusterSeeds(clusters=settings.clusters.model_dump())
        steps.append(
            _tracking_node(
                cluster,
                f"cluster_{side}",
                settings,
                n_threads,
                1.6 + 2 * field_gb,
                5 * settings.clusters.streamlines,
            )
        )
        link(workflow, inputnode, steps[-1], _masks_of(side, "seeds stop avoid"))
        link(workflow, steps[-1], parcellate, f"memberships>{side}_counts")
        link(workflow, steps[-1], outputnode, f"picture>{side}_matrix summary>{side}_spectrum")
    gather_warnings(workflow, [*steps, parcellate], outputnode)
    return workflow
