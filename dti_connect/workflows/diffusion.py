"""From a raw diffusion scan to one that is ready to fit and to register."""

from nipype import Node, Workflow

from ..interfaces import DiffusionAnatomy, MaskBrain, PrepareScan
from .graph import gather_warnings, link, ports


def init_diffusion_wf(*, scan_gb: float = 0.3, name: str = "diffusion_wf") -> Workflow:
    """Mask and crop a scan, and draw a T1-like brain from it.

    Parameters
    ----------
    scan_gb : float
        The size of the scan in memory, from which the nodes declare their needs.

    Inputs
    ------
    dwi, and either bval and bvec or grad

    Outputs
    -------
    dwi, grad, mask
        The prepared scan.
    brain, grey, fluid
        Its anatomy.
    fa, md, warnings
    """
    workflow = Workflow(name)
    inputnode = ports("inputnode", "dwi bval bvec grad")
    outputnode = ports("outputnode", "dwi grad mask brain grey fluid fa md warnings")
    mem_gb = 0.5 + 1.3 * scan_gb
    mask = Node(MaskBrain(), name="mask_brain", mem_gb=mem_gb)
    prepare = Node(PrepareScan(), name="prepare_scan", mem_gb=mem_gb)
    anatomy = Node(DiffusionAnatomy(), name="map_tissues", mem_gb=mem_gb)

    link(workflow, inputnode, mask, "dwi bval bvec grad")
    link(workflow, inputnode, prepare, "dwi bval bvec grad")
    link(workflow, mask, prepare, "mask")
    link(workflow, prepare, anatomy, "dwi grad mask")
    link(workflow, prepare, outputnode, "dwi grad mask")
    link(workflow, anatomy, outputnode, "brain grey fluid fa md")
    gather_warnings(workflow, [prepare, anatomy], outputnode)
    return workflow
