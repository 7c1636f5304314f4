"""From a raw diffusion scan to one that is ready to fit and to register."""

from nipype import Workflow

from ..interfaces import CheckGradients, DiffusionAnatomy, MaskBrain, PrepareScan
from ..interfaces.diffusion import ReleaseGradients
from ..settings import Settings
from .graph import gather, gather_warnings, given, light, link, ports, step

_FILES = ("dwi", "bval", "bvec", "grad")


def init_diffusion_wf(
    *,
    settings: Settings | None = None,
    n_parts: int = 1,
    masked: bool = False,
    shares_anatomy: bool = False,
    scan_gb: float = 0.3,
    name: str = "diffusion_wf",
) -> Workflow:
    """Mask a scan, check its gradients, correct its motion, and draw a T1-like brain from it.

    Parameters
    ----------
    n_parts : int
        The number of files to join.
    masked : bool
        A brain mask is given, and need not be made.
    shares_anatomy : bool
        Other scans need this one's anatomy. Flipped gradients change neither FA nor diffusivity,
        so they then hold back only the output ``grad``.
    scan_gb : float
        The size of the scan in memory, from which the nodes declare their needs.

    Inputs
    ------
    dwi, and either bval and bvec or grad
        For further parts: dwi2, bval2, and so on. The first must be diffusion-weighted.
    mask
        If `masked`.

    Outputs
    -------
    dwi, grad, mask
        The prepared scan.
    brain, grey, fluid
        Its anatomy.
    fa, md, motion, motion_record, gradient_fixes, warnings
    """
    settings = settings or Settings()
    preparation = settings.preparation
    workflow, suffixes = Workflow(name), ["", *map(str, range(2, n_parts + 1))]
    inputnode = ports("inputnode", "mask " + " ".join(f + n for n in suffixes for f in _FILES))
    outputnode = ports(
        "outputnode",
        "dwi grad mask brain grey fluid fa md motion motion_record gradient_fixes warnings",
    )
    mem_gb = 0.6 + 1.5 * scan_gb
    prepare = step(
        PrepareScan(correct_motion=preparation.correct_motion),
        "prepare_scan",
        gb=mem_gb,
        seconds=5 + 300 * scan_gb * preparation.correct_motion,
    )
    anatomy = step(
        DiffusionAnatomy(**given(voxel_mm=settings.anatomy.voxel_mm)),
        "map_tissues",
        gb=mem_gb,
    )
    mask = inputnode
    if not masked:
        mask = step(MaskBrain(), "mask_brain", gb=mem_gb)
        link(workflow, inputnode, mask, " ".join(_FILES))

    checks = []
    for n in suffixes:
        checks.append(
            step(
                CheckGradients(action=preparation.gradients, defer=shares_anatomy),
                f"check_gradients{n}",
                gb=mem_gb,
            )
        )
        link(workflow, inputnode, checks[-1], " ".join(f"{field}{n}>{field}" for field in _FILES))
        link(workflow, mask, checks[-1], "mask")
    link(
        workflow,
        gather(workflow, "parts", [(inputnode, f"dwi{n}") for n in suffixes]),
        prepare,
        "out>dwi",
    )
    link(
        workflow,
        gather(workflow, "tables", [(check, "grad") for check in checks]),
        prepare,
        "out>grad",
    )
    link(
        workflow,
        gather(workflow, "fixes", [(check, "fix") for check in checks]),
        outputnode,
        "out>gradient_fixes",
    )
    link(workflow, mask, prepare, "mask")
    link(workflow, prepare, anatomy, "dwi grad mask")
    link(workflow, prepare, outputnode, "dwi mask motion record>motion_record")
    release = light(ReleaseGradients(), "accept_gradients")
    objections = gather(workflow, "objections", [(check, "objection") for check in checks])
    link(workflow, objections, release, "out>objections")
    link(workflow, prepare, release, "grad")
    link(workflow, workflow.get_node("fixes"), release, "out>fixes")
    link(workflow, release, outputnode, "grad")
    link(workflow, anatomy, outputnode, "brain grey fluid fa md")
    gather_warnings(workflow, [*checks, prepare, anatomy], outputnode)
    return workflow
