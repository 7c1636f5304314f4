"""From an atlas to a person's seeds and targets."""

from nipype import Node, Workflow

from ..anatomy.zones import SIDES
from ..interfaces import Coregister, FuseLabels, MakeMasks, PropagateAtlas, WarpLabels
from ..interfaces.masks import DefaultAtlas
from ..settings import AnatomySettings, Settings
from .graph import gather, gather_warnings, given, link, ports, step

MASKS = " ".join(
    f"{side}_{kind}" for side in SIDES.values() for kind in ("seeds", "targets", "stop", "avoid")
)


def _fused_atlases(workflow: Workflow, inputnode: Node, anatomy: AnatomySettings) -> list[Node]:
    nodes = []
    for number, atlas in enumerate(anatomy.atlases, 1):
        nodes.append(
            step(
                PropagateAtlas(t1w=atlas.t1w, labels=atlas.labels),
                f"register_atlas{number}",
                gb=1.2,
            )
        )
        link(workflow, inputnode, nodes[-1], "brain template")
    fuse = step(FuseLabels(), "fuse_labels", gb=0.5 + 0.03 * len(nodes))
    link(
        workflow,
        gather(workflow, "candidates", [(node, "labels") for node in nodes]),
        fuse,
        "out>labels",
    )
    return [*nodes, fuse]


def _freesurfer_labels(workflow: Workflow, inputnode: Node) -> list[Node]:
    register = step(Coregister(), "register_freesurfer", gb=1.0)
    warp = step(WarpLabels(), "warp_labels", gb=0.8)
    link(
        workflow,
        inputnode,
        register,
        "brain aparc_t1w>moving aparc_mask>moving_mask aparc_aligned>aligned",
    )
    link(workflow, inputnode, warp, "brain aparc>labels")
    link(workflow, register, warp, "transform")
    return [register, warp]


def init_masking_wf(
    *, settings: Settings | None = None, freesurfer: bool = False, name: str = "masking_wf"
) -> Workflow:
    """Label a person's anatomy, and make the masks of both hemispheres.

    The labels are FreeSurfer's if `freesurfer`; or else the atlases of the settings, fused; or
    else the template's.

    Inputs
    ------
    brain, grey, fluid
        The person's anatomy.
    from_template
        From the registration workflow.
    aparc, aparc_t1w
        If `freesurfer`: aparc+aseg, and the image that it lies on, which is registered to the
        anatomy unless aparc_aligned. If that is a whole head, give its aparc_mask too.
    drawn
        Optional: a list of masks, each with a ``label`` entity.

    Outputs
    -------
    left_seeds, left_targets, left_stop, left_avoid, and the same for the right
    dseg
        The zones and seeds as one label image.
    regions, warnings
    """
    settings = settings or Settings()
    anatomy, workflow = settings.anatomy, Workflow(name)
    inputnode = ports(
        "inputnode",
        "brain grey fluid from_template template drawn aparc aparc_t1w aparc_mask aparc_aligned",
    )
    inputnode.inputs.trait_set(**given(template=anatomy.template))
    outputnode = ports("outputnode", f"{MASKS} dseg regions warnings")
    names = "freesurfer" if freesurfer else anatomy.label_names
    make = step(
        MakeMasks(settings=settings.masking.model_dump(), **given(names=names)),
        "make_masks",
        gb=1.0,
    )

    if freesurfer:
        steps = _freesurfer_labels(workflow, inputnode)
    elif anatomy.atlases:
        steps = _fused_atlases(workflow, inputnode, anatomy)
    else:
        steps = [step(WarpLabels(**given(labels=anatomy.labels)), "warp_labels", gb=0.8)]
        link(workflow, inputnode, steps[0], "brain from_template>transform")
        if not anatomy.labels:
            atlas = step(DefaultAtlas(), "load_atlas", gb=0.5)
            link(workflow, atlas, steps[0], "labels")
            link(workflow, atlas, make, "names")
    link(workflow, steps[-1], make, "labels")
    link(workflow, inputnode, make, "brain grey fluid from_template template drawn")
    link(workflow, make, outputnode, f"{MASKS} dseg regions")
    gather_warnings(workflow, [*steps, make], outputnode)
    return workflow
