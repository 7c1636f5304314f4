"""From a T1w of the whole head to a brain and its tissues."""

from nipype import Node, Workflow

from ..interfaces import ClassifyTissues, ExtractBrain
from .graph import gather_warnings, link, ports


def init_anatomy_wf(*, name: str = "anatomy_wf") -> Workflow:
    """Extract the brain from a T1w, and classify its tissues.

    Inputs
    ------
    t1w
    template
        Optional; by default MNI152NLin6Asym.

    Outputs
    -------
    brain, grey, fluid, warnings
    """
    workflow = Workflow(name)
    inputnode = ports("inputnode", "t1w template")
    outputnode = ports("outputnode", "brain grey fluid warnings")
    extract = Node(ExtractBrain(), name="extract_brain", mem_gb=1.0)
    classify = Node(ClassifyTissues(), name="classify_tissues", mem_gb=1.0)

    link(workflow, inputnode, extract, "t1w template")
    link(workflow, extract, classify, "brain")
    link(workflow, classify, outputnode, "brain grey fluid")
    gather_warnings(workflow, [extract, classify], outputnode)
    return workflow
