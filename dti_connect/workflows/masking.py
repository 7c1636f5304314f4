"""From an atlas to a person's seeds and targets."""

from nipype import Node, Workflow

from ..interfaces import DefaultAtlas, MakeMasks, WarpLabels
from ..settings import Settings
from .graph import link, ports

MASKS = " ".join(
    f"{side}_{kind}" for side in ("left", "right") for kind in ("seeds", "targets", "stop", "avoid")
)


def init_masking_wf(*, settings: Settings | None = None, name: str = "masking_wf") -> Workflow:
    """Carry the atlas to a person, and make the masks of both hemispheres.

    Inputs
    ------
    brain, grey, fluid
        The person's anatomy.
    from_template
        From the registration workflow.

    Outputs
    -------
    left_seeds, left_targets, left_stop, left_avoid, and the same for the right
    dseg
        The zones and seeds as one label image.
    warnings
    """
    masking = (settings or Settings()).masking
    workflow = Workflow(name)
    inputnode = ports("inputnode", "brain grey fluid from_template")
    outputnode = ports("outputnode", f"{MASKS} dseg warnings")
    atlas = Node(DefaultAtlas(), name="load_atlas", mem_gb=0.7)
    warp = Node(WarpLabels(), name="warp_labels", mem_gb=0.8)
    make = Node(
        MakeMasks(zones=masking.zones, min_grey_matter=masking.min_grey_matter),
        name="make_masks",
        mem_gb=1.0,
    )

    link(workflow, inputnode, warp, "brain from_template>transform")
    link(workflow, atlas, warp, "labels")
    link(workflow, atlas, make, "names")
    link(workflow, warp, make, "labels")
    link(workflow, inputnode, make, "brain grey fluid from_template")
    link(workflow, make, outputnode, f"{MASKS} dseg warnings")
    return workflow
