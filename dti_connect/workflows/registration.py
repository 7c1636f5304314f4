"""Register a person's scans to their anatomy, and that to the template."""

from nipype import Workflow

from ..interfaces import Coregister, Normalise
from .graph import link, ports, step


def init_registration_wf(*, n_scans: int = 1, name: str = "registration_wf") -> Workflow:
    """Register each scan rigidly to the anatomy, and the anatomy non-linearly to the template.

    Inputs
    ------
    brain
        The person's anatomy.
    scan1, scan2, ...
        The T1-like brain of each scan.
    aligned1, flirt_matrix1, flirt_reference1, ... and flirt_source
        Optional: a scan that is aligned already, or whose transform is known, is only checked.
    template
        Optional; by default MNI152NLin6Asym.

    Outputs
    -------
    to_template, from_template, correlation, warnings
        Of the anatomy.
    transform1, correlation1, warnings1, ...
        Of each scan.
    """
    workflow, numbers = Workflow(name), range(1, n_scans + 1)
    known = ("aligned", "flirt_matrix", "flirt_reference")
    by_scan = " ".join(f"{field}{n}" for n in numbers for field in ("scan", *known))
    inputnode = ports("inputnode", f"brain template flirt_source {by_scan}")
    outputnode = ports(
        "outputnode",
        "to_template from_template correlation warnings "
        + " ".join(f"transform{n} correlation{n} warnings{n}" for n in numbers),
    )
    normalise = step(Normalise(), "register_to_template", gb=1.0)
    link(workflow, inputnode, normalise, "brain template")
    link(workflow, normalise, outputnode, "to_template from_template correlation warnings")
    for n in numbers:
        coregister = step(Coregister(), f"register_scan{n}", gb=0.8)
        link(workflow, inputnode, coregister, f"brain flirt_source scan{n}>moving")
        link(workflow, inputnode, coregister, " ".join(f"{field}{n}>{field}" for field in known))
        fields = (f"{field}>{field}{n}" for field in ("transform", "correlation", "warnings"))
        link(workflow, coregister, outputnode, " ".join(fields))
    return workflow
