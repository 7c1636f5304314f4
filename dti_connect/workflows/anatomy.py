"""The workflow that extracts the brain from a T1w and classifies its tissues."""

from nipype import Workflow

from ..interfaces import ClassifyTissues, ExtractBrain
from .graph import defined_inputs, gather_warnings, identity_node, job_node


def init_anatomy_wf(
    *, t1_map: bool = False, voxel_mm: float | None = None, name: str = "anatomy_wf"
) -> Workflow:
    """Build the workflow that extracts the brain from a T1w and classifies its tissues.

    Parameters
    ----------
    t1_map : bool
        The image is a quantitative T1 map, whose contrast is first inverted.
    voxel_mm : float, optional
        The voxel size of the outputs. By default 1 mm, or finer for a small brain.

    Returns
    -------
    nipype.Workflow
        Inputs: ``t1w``. Optionally, ``template``, ``mask``, ``scan``, ``replaceable`` and
        ``lesions`` as for `ExtractBrain`, and existing tissue maps as ``grey`` and ``fluid`` (CSF).

        Outputs: ``brain``, and the tissue maps ``grey`` and ``csf``. ``fluid`` is another name for
        ``csf``.

    Examples
    --------
    >>> init_anatomy_wf(voxel_mm=2).inputs.inputnode.t1w = "t1w.nii.gz"
    """
    workflow = Workflow(name)
    inputnode = identity_node(
        "inputnode", "t1w", "template", "mask", "scan", "replaceable", "lesions", "grey", "fluid"
    )
    outputnode = identity_node("outputnode", "brain", "grey", "csf", "fluid", "warnings")
    extract = job_node(ExtractBrain(t1_map=t1_map), "extract_brain", gb=1.0)
    classify = job_node(
        ClassifyTissues(**defined_inputs(voxel_mm=voxel_mm)), "classify_tissues", gb=1.0
    )
    workflow.connect([
        (inputnode, extract, [
            ("t1w", "t1w"),
            ("template", "template"),
            ("mask", "mask"),
            ("scan", "scan"),
            ("replaceable", "replaceable"),
            ("lesions", "lesions"),
        ]),
        (inputnode, classify, [("grey", "grey"), ("fluid", "fluid"), ("lesions", "lesions")]),
        (extract, classify, [("brain", "brain")]),
        (classify, outputnode, [
            ("brain", "brain"),
            ("grey", "grey"),
            ("csf", "csf"),
            ("csf", "fluid"),
        ]),
    ])  # fmt: skip
    gather_warnings(workflow, outputnode)
    return workflow
