"""The workflow that registers scans to the anatomical reference, and that to the template."""

from nipype import Node, Workflow

from ..interfaces import Coregister, Normalise
from .graph import identity_node, job_node

# Each scan has these ports, with its number appended.
_SCAN_INPUTS = ("scan", "aligned", "flirt_matrix", "flirt_reference")
_SCAN_OUTPUTS = ("transform", "correlation", "warnings")


def init_registration_wf(*, n_scans: int = 1, name: str = "registration_wf") -> Workflow:
    """Build the workflow that registers scans to an anatomical reference, and that to a template.

    The scans are registered rigidly, and the anatomical reference non-linearly.

    Parameters
    ----------
    n_scans : int
        The number of scans to register.

    Returns
    -------
    nipype.Workflow
        Inputs: the anatomical reference as ``brain``, optionally a ``template``, and each scan's
        T1-like brain as ``scan1``, ``scan2`` and so on. A scan's alignment is only checked, not
        estimated, if it has ``aligned1``, or ``flirt_matrix1`` with ``flirt_reference1`` and
        ``flirt_source``.

        Outputs: the anatomical reference's ``to_template``, ``from_template`` and ``correlation``,
        and each scan's ``transform1``, ``correlation1`` and ``warnings1``.

    Examples
    --------
    >>> init_registration_wf(n_scans=2).inputs.inputnode.aligned2 = True
    """
    workflow = Workflow(name)
    numbers = range(1, n_scans + 1)
    scan_inputs = [f"{port}{number}" for number in numbers for port in _SCAN_INPUTS]
    scan_outputs = [f"{port}{number}" for number in numbers for port in _SCAN_OUTPUTS]
    inputnode = identity_node("inputnode", "brain", "template", "flirt_source", *scan_inputs)
    outputnode = identity_node(
        "outputnode", "to_template", "from_template", "correlation", "warnings", *scan_outputs
    )
    normalise = job_node(Normalise(), "register_to_template", gb=1.0)
    workflow.connect([
        (inputnode, normalise, [("brain", "brain"), ("template", "template")]),
        (normalise, outputnode, [
            ("to_template", "to_template"),
            ("from_template", "from_template"),
            ("correlation", "correlation"),
            ("warnings", "warnings"),
        ]),
    ])  # fmt: skip
    for number in numbers:
        _register_scan(workflow, inputnode, outputnode, number)
    return workflow


def _register_scan(workflow: Workflow, inputnode: Node, outputnode: Node, number: int) -> None:
    """Add the step that registers the scan with this number to the anatomical reference."""
    register = job_node(Coregister(), f"register_scan{number}", gb=0.8)
    workflow.connect([
        (inputnode, register, [
            ("brain", "brain"),
            ("flirt_source", "flirt_source"),
            (f"scan{number}", "moving"),
            (f"aligned{number}", "aligned"),
            (f"flirt_matrix{number}", "flirt_matrix"),
            (f"flirt_reference{number}", "flirt_reference"),
        ]),
        (register, outputnode, [
            ("transform", f"transform{number}"),
            ("correlation", f"correlation{number}"),
            ("warnings", f"warnings{number}"),
        ]),
    ])  # fmt: skip
