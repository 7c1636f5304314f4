"""Register a person's scans to their anatomy, and that to the template."""

from nipype import Workflow

from ..interfaces import Coregister, Normalise
from .graph import job, ports, same

_OF_ANATOMY = ("to_template", "from_template", "correlation", "warnings")
_INTO_SCAN = {"scan": "moving", **{n: n for n in ("aligned", "flirt_matrix", "flirt_reference")}}
_OF_SCAN = ("transform", "correlation", "warnings")


def init_registration_wf(*, n_scans: int = 1, name: str = "registration_wf") -> Workflow:
    """Register each scan rigidly to the anatomy, and the anatomy non-linearly to the template.

    Parameters
    ----------
    n_scans : int

    Returns
    -------
    nipype.Workflow
        From the anatomy's ``brain``, optionally ``template``, and each scan's T1-like brain as
        ``scan1``, ``scan2`` and so on. With ``aligned1``, or with ``flirt_matrix1``,
        ``flirt_reference1`` and ``flirt_source``, a scan is only checked.
        To the anatomy's ``to_template``, ``from_template`` and ``correlation``, and each scan's
        ``transform1``, ``correlation1`` and ``warnings1``.

    Examples
    --------
    >>> init_registration_wf(n_scans=2).inputs.inputnode.aligned2 = True
    """
    workflow, numbers = Workflow(name), range(1, n_scans + 1)
    inputs = [f"{port}{n}" for n in numbers for port in _INTO_SCAN]
    outputs = [f"{port}{n}" for n in numbers for port in _OF_SCAN]
    inputnode = ports("inputnode", "brain", "template", "flirt_source", *inputs)
    outputnode = ports("outputnode", *_OF_ANATOMY, *outputs)
    normalise = job(Normalise(), "register_to_template", gb=1.0)
    workflow.connect([
        (inputnode, normalise, [("brain", "brain"), ("template", "template")]),
        (normalise, outputnode, same(_OF_ANATOMY)),
    ])  # fmt: skip
    for n in numbers:
        register = job(Coregister(), f"register_scan{n}", gb=0.8)
        own = [(f"{port}{n}", into) for port, into in _INTO_SCAN.items()]
        workflow.connect([
            (inputnode, register, [("brain", "brain"), ("flirt_source", "flirt_source"), *own]),
            (register, outputnode, [(port, f"{port}{n}") for port in _OF_SCAN]),
        ])  # fmt: skip
    return workflow
