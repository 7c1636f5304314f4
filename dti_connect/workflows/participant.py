"""The whole graph of one participant, with its scans already expanded."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from ..anatomy.default_atlas import TEMPLATE_SPACE
from ..dataset.inputs import Participant, ScanInputs
from ..interfaces import FitOrientations
from ..interfaces.outputs import PublishAnatomy, PublishScan
from ..settings import Settings
from .anatomy import init_anatomy_wf
from .diffusion import init_diffusion_wf
from .graph import gather_warnings, link
from .masking import MASKS, init_masking_wf
from .registration import init_registration_wf
from .resources import size_of
from .segmentation import RESULTS, init_segmentation_wf


def node_name(text: str) -> str:
    """Nipype's names take letters, digits, hyphens and underscores only."""
    return re.sub(r"[^A-Za-z0-9_-]", lambda found: f"_{ord(found[0]):x}_", text)


def _diffusion_wf(scan: ScanInputs, settings: Settings) -> Workflow:
    workflow = init_diffusion_wf(
        scan_gb=size_of(scan, settings.fit).scan_gb, name=f"{node_name(scan.name)}_diffusion"
    )
    files = {name: str(path) for name, path in asdict(scan.files).items() if path}
    workflow.inputs.inputnode.trait_set(**files)
    return workflow


def init_participant_wf(
    *, participant: Participant, out_dir: Path, settings: Settings, threads_per_scan: int = 1
) -> Workflow:
    """Take all of a participant's scans to parcels under `out_dir`."""
    workflow = Workflow(node_name(f"sub-{participant.label}"))
    diffusion = {scan: _diffusion_wf(scan, settings) for scan in participant.scans}
    if source := participant.anatomy_scan:
        anatomy, anatomy_file = (
            diffusion.get(source) or _diffusion_wf(source, settings),
            source.files.dwi,
        )
    else:
        anatomy, anatomy_file = init_anatomy_wf(), participant.t1w
        anatomy.inputs.inputnode.t1w = str(participant.t1w)
    registration = init_registration_wf(n_scans=len(participant.scans))
    masking = init_masking_wf(settings=settings)

    def publisher(interface: Any, name: str, provenance: dict[str, Any]) -> Node:
        interface.inputs.trait_set(
            out_dir=str(out_dir.absolute()),
            participant=participant.label,
            space=participant.space,
            template_space=TEMPLATE_SPACE,
            zones=settings.masking.zones,
            provenance={"Anatomy": Path(str(anatomy_file)).name, **provenance},
        )
        return Node(interface, name=name, run_without_submitting=True)

    publish_anatomy = publisher(PublishAnatomy(), "write_anatomy", {})
    link(workflow, anatomy, registration, "brain")
    link(workflow, anatomy, masking, "brain grey fluid")
    link(workflow, registration, masking, "from_template")
    link(workflow, anatomy, publish_anatomy, "brain")
    link(workflow, registration, publish_anatomy, "to_template from_template")
    link(workflow, masking, publish_anatomy, "dseg>masks")

    for n, scan in enumerate(participant.scans, 1):
        name, size, prepared = node_name(scan.name), size_of(scan, settings.fit), diffusion[scan]
        fit = Node(
            FitOrientations(settings=settings.fit.model_dump(), random_seed=settings.random_seed),
            name=f"{name}_fit",
            mem_gb=0.4 + size.scan_gb + size.field_gb,
        )
        fit.n_procs = size.fit_threads(threads_per_scan)
        segmentation = init_segmentation_wf(
            settings=settings,
            n_threads=max(1, threads_per_scan // 2),
            field_gb=size.field_gb,
            name=f"{name}_segmentation",
        )
        provenance = {
            "Inputs": [path.name for path in scan.files.paths],
            "Settings": settings.model_dump(),
        }
        publish = publisher(PublishScan(scan=scan.name), f"{name}_write", provenance)

        link(workflow, prepared, fit, "dwi grad mask")
        link(workflow, prepared, registration, f"brain>scan{n}")
        link(workflow, fit, segmentation, "fit_dir")
        link(workflow, prepared, segmentation, "fa md")
        link(workflow, anatomy, segmentation, "brain")
        link(workflow, masking, segmentation, MASKS)
        link(
            workflow,
            registration,
            segmentation,
            f"to_template from_template transform{n}>transform",
        )
        link(workflow, segmentation, publish, f"{RESULTS} left_paths right_paths")
        link(workflow, prepared, publish, "fa md")
        link(workflow, fit, publish, "description>fit")
        link(
            workflow,
            registration,
            publish,
            f"transform{n}>transform correlation{n}>scan_correlation",
        )
        link(workflow, registration, publish, "correlation>template_correlation")
        sources = [
            *dict.fromkeys([anatomy, prepared]),
            registration,
            (registration, n),
            masking,
            fit,
            segmentation,
        ]
        gather_warnings(workflow, sources, publish, f"{name}_warnings")
    return workflow
