"""From a T1w of the whole head to a brain and its tissues."""

from nipype import Workflow

from ..interfaces import ClassifyTissues, ExtractBrain
from .graph import gather_warnings, given, link, ports, step


def init_anatomy_wf(
    *, t1_map: bool = False, voxel_mm: float | None = None, name: str = "anatomy_wf"
) -> Workflow:
    """Extract the brain from a T1w, and classify its tissues.

    Parameters
    ----------
    t1_map : bool
        The image is a map of T1, whose contrast is first inverted.
    voxel_mm : float, optional
        Of the outputs. By default 1, or finer for a small brain.

    Inputs
    ------
    t1w
    mask, grey, fluid
        Optional. Each spares the step that would make it.
    template
        Optional; by default MNI152NLin6Asym.

    Outputs
    -------
    brain, grey, fluid, warnings
    """
    workflow = Workflow(name)
    inputnode = ports("inputnode", "t1w template mask grey fluid")
    outputnode = ports("outputnode", "brain grey fluid warnings")
    extract = step(ExtractBrain(t1_map=t1_map), "extract_brain", gb=1.0)
    classify = step(ClassifyTissues(**given(voxel_mm=voxel_mm)), "classify_tissues", gb=1.0)

    link(workflow, inputnode, extract, "t1w template mask")
    link(workflow, inputnode, classify, "grey fluid")
    link(workflow, extract, classify, "brain")
    link(workflow, classify, outputnode, "brain grey fluid")
    gather_warnings(workflow, [extract, classify], outputnode)
    return workflow
