"""From an orientation field and masks to parcels."""

from typing import Any

from nipype import Node, Workflow

from ..anatomy.zones import load_scheme
from ..interfaces import MapParcelPaths, Parcellate, Track
from ..settings import Settings
from .graph import gather_warnings, link, ports
from .masking import MASKS

_IMAGES = ("dseg", "probseg", "reach", "certainty", "connected")
RESULTS = " ".join([*_IMAGES, *(f"template_{name}" for name in _IMAGES), "labels stats summary"])
_CONTEXT = "brain to_template from_template transform template fa md"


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
    left_paths, right_paths
        If the settings ask for paths.
    """
    settings = settings or Settings()
    workflow = Workflow(name)
    inputnode = ports("inputnode", f"fit_dir {MASKS} {_CONTEXT}")
    outputnode = ports("outputnode", f"{RESULTS} left_paths right_paths warnings")
    parcellate = Node(
        Parcellate(
            zones=settings.masking.zones,
            settings=settings.segmentation.model_dump(exclude={"paths"}),
            streamlines=settings.tracking.streamlines,
        ),
        name="label_parcels",
        mem_gb=0.8,
    )
    link(workflow, inputnode, parcellate, f"left_seeds right_seeds {_CONTEXT}")
    link(workflow, parcellate, outputnode, RESULTS)

    def tracking_node(interface: Any, step: str, side: str) -> Node:
        interface.inputs.trait_set(
            settings=settings.segmentation_tracking.model_dump(), random_seed=settings.random_seed
        )
        node = Node(interface, name=f"{step}_{side}", mem_gb=0.6 + 2 * field_gb)
        node.n_procs = n_threads
        masks = (f"{side}_{kind}>{kind}" for kind in ("seeds", "targets", "stop", "avoid"))
        link(workflow, inputnode, node, " ".join(["fit_dir transform", *masks]))
        return node

    steps = [parcellate]
    n_zones = len(load_scheme(settings.masking.zones).zones)
    for side, first_label in (("left", 1), ("right", n_zones + 1)):
        steps.append(tracking_node(Track(), "track", side))
        link(workflow, steps[-1], parcellate, f"counts>{side}_counts reach>{side}_reach")
        if not settings.tracking.distance_correction:  # which asks for the opposite
            link(workflow, steps[-1], parcellate, f"distances>{side}_distances")
        if settings.segmentation.paths:
            paths = tracking_node(MapParcelPaths(first_label=first_label), "map_paths", side)
            link(workflow, parcellate, paths, "dseg>parcels")
            link(workflow, paths, outputnode, f"paths>{side}_paths")
    gather_warnings(workflow, steps, outputnode)
    return workflow
