"""The whole graph of one participant, with its scans already expanded."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from ..dataset.inputs import Participant, ScanInputs, Structural
from ..dataset.provenance import Expected, schemes_of
from ..interfaces import CorrectDistortion, Denoise, FitOrientations
from ..interfaces.diffusion import BedpostxAnatomy
from ..interfaces.masks import CheckCoverage, MaskWhiteMatter
from ..interfaces.outputs import PublishAnatomy, PublishScan
from ..interfaces.reports import ReportParticipant
from ..orientation.bedpostx import require_in
from ..settings import Settings
from .anatomy import init_anatomy_wf
from .diffusion import init_diffusion_wf
from .graph import gather, given, light, link, ports, set_inputs, step
from .masking import MASKS, init_masking_wf
from .registration import init_registration_wf
from .resources import size_of
from .segmentation import RESULTS, SPECTRA, init_clustering_wf, init_segmentation_wf


def node_name(text: str) -> str:
    """Nipype's names take letters, digits, hyphens and underscores only."""
    return re.sub(r"[^A-Za-z0-9_-]", lambda found: f"-{ord(found[0]):x}-", text)


class _ParticipantGraph:
    def __init__(
        self,
        workflow: Workflow,
        participant: Participant,
        out_dir: Path,
        settings: Settings,
        provenance: Expected,
        n_threads: int,
    ) -> None:
        self.workflow, self.provenance, self.n_threads = workflow, provenance, n_threads
        self.publishers: list[Node] = []
        self._outputs: list[tuple[Any, str]] = []
        settings = settings.model_copy(update={"tracking": settings.segmentation_tracking})
        self.participant, self.out_dir, self.settings = participant, out_dir, settings
        self.template = given(template=settings.anatomy.template)
        self.prepared = {scan: self._prepare(scan) for scan in participant.scans}
        self.coverage: dict[ScanInputs, Node] = {}
        self.anatomy = self._anatomy()
        self.registration = init_registration_wf(n_scans=len(participant.scans))
        set_inputs(self.registration, **self.template)
        self.masking = self._masking()

        publish = self.write_anatomy = self._publisher(
            PublishAnatomy(zones=settings.masking.zones), "write_anatomy"
        )
        self._link(self.anatomy, self.registration, "brain")
        self._link(self.anatomy, self.masking, "brain grey fluid")
        self._link(self.registration, self.masking, "from_template")
        self._link(self.anatomy, publish, "brain")
        self._link(self.registration, publish, "to_template from_template")
        self._link(self.masking, publish, "dseg>masks")

    def _link(self, source: Any, target: Any, fields: str) -> None:
        link(self.workflow, source, target, fields)

    def _prepare(self, scan: ScanInputs) -> Node | Workflow:
        name, scan_gb = (
            f"{node_name(scan.name)}_diffusion",
            size_of(scan, self.settings.fit).scan_gb,
        )
        if scan.bedpostx:
            return step(
                BedpostxAnatomy(
                    **given(fit_dir=scan.bedpostx, voxel_mm=self.settings.anatomy.voxel_mm)
                ),
                name,
                gb=0.6 + scan_gb,
            )
        settings = self.settings
        if scan.preprocessed:
            preparation = settings.preparation.model_copy(update={"correct_motion": False})
            settings = settings.model_copy(update={"preparation": preparation})
        workflow = init_diffusion_wf(
            settings=settings,
            n_parts=len(scan.parts),
            masked=bool(scan.mask),
            shares_anatomy=scan == self.participant.anatomy and self.participant.scans != (scan,),
            scan_gb=scan_gb,
            name=name,
        )
        inputs = given(mask=scan.mask)
        for number, part in enumerate(scan.parts, 1):
            suffix = str(number) if number > 1 else ""
            inputs |= {field + suffix: path for field, path in given(**asdict(part)).items()}
        set_inputs(workflow, **inputs)
        return workflow

    def _anatomy(self) -> Node | Workflow:
        source = self.participant.anatomy
        if isinstance(source, ScanInputs):
            return self.prepared[source] if source in self.prepared else self._prepare(source)
        assert source is not None
        workflow = init_anatomy_wf(
            t1_map=source.kind == "T1map", voxel_mm=self.settings.anatomy.voxel_mm
        )
        files = given(t1w=source.image, mask=source.mask, grey=source.grey, fluid=source.fluid)
        set_inputs(workflow, **files, **self.template)
        return workflow

    def _masking(self) -> Workflow:
        labels = self.participant.freesurfer
        workflow = init_masking_wf(settings=self.settings, freesurfer=bool(labels))
        set_inputs(workflow, drawn=list(map(str, self.participant.drawn)))
        if labels:
            files = given(
                aparc=labels.labels, aparc_t1w=labels.reference, aparc_mask=labels.reference_mask
            )
            aligned = labels.reference == self.participant.anatomy_paths[0]
            set_inputs(workflow, **files, aparc_aligned=aligned)
        return workflow

    def _publisher(self, interface: Any, name: str, **provenance: Any) -> Node:
        interface.inputs.trait_set(
            out_dir=str(self.out_dir.absolute()),
            participant=self.participant.label,
            space=self.participant.space,
            template_space=self.settings.anatomy.space,
            provenance={"Anatomy": list(map(str, self.participant.anatomy_paths)), **provenance},
        )
        return light(interface, name)

    def _known_alignment(self, scan: ScanInputs, n: int) -> dict[str, Any]:
        anatomy, raw_t1w = self.participant.anatomy, self.participant.raw_t1w
        if not isinstance(anatomy, Structural):
            return {f"aligned{n}": scan == anatomy}
        if scan.bedpostx and scan.flirt_matrix and raw_t1w and anatomy.space == "T1w":
            reference = require_in(scan.bedpostx, "nodif_brain_mask")
            files = {f"flirt_matrix{n}": scan.flirt_matrix, f"flirt_reference{n}": reference}
            return given(flirt_source=raw_t1w, **files)
        return {f"aligned{n}": scan.aligned_with == anatomy.image.parent}

    def _undistorted(self, scan: ScanInputs, n: int) -> Node | Workflow:
        """The source of the scan's dwi, mask, fa and md."""
        prepared = self.prepared[scan]
        wanted = self.settings.preparation.correct_distortion and self.participant.space == "T1w"
        if not wanted or scan.phase_axis is None:
            return prepared
        node = step(
            CorrectDistortion(phase_axis=scan.phase_axis),
            f"{node_name(scan.name)}_correct_distortion",
            gb=0.8 + (scan_gb := size_of(scan, self.settings.fit).scan_gb),
            seconds=15 + 100 * scan_gb,
        )
        self._link(prepared, node, "dwi mask fa md brain>moving")
        self._link(self.anatomy, node, "brain")
        self._link(self.registration, node, f"transform{n}>transform")
        return node

    def _denoised(self, scan: ScanInputs, source: Any) -> Any:
        """The source of the dwi to fit."""
        name, sigma = f"{node_name(scan.name)}_denoise", self.settings.preparation.denoise_voxels
        if sigma and not self.workflow.get_node(name):
            mem_gb = 0.6 + size_of(scan, self.settings.fit).scan_gb
            node = step(Denoise(sigma_voxels=sigma), name, gb=mem_gb)
            self._link(source, node, "dwi mask")
            self._link(self.prepared[scan], node, "grad")
        return self.workflow.get_node(name) or source

    def _fit(self, scan: ScanInputs, n: int, source: Any, settings: Settings, name: str) -> Node:
        size = size_of(scan, settings.fit)
        fit = step(
            FitOrientations(settings=settings.fit.model_dump(), random_seed=settings.random_seed),
            name,
            gb=0.4 + size.scan_gb + size.field_gb,
            seconds=size.fit_seconds,
            threads=size.fit_threads(self.n_threads),
        )
        if settings.fit.model == "regularised":
            white = step(MaskWhiteMatter(), f"{name}_white_matter", gb=0.6)
            self._link(self.anatomy, white, "brain grey fluid")
            self._link(self.registration, white, f"transform{n}>transform")
            self._link(white, fit, "mask>white_matter")
        self._link(self._denoised(scan, source), fit, "dwi")
        self._link(source, fit, "mask")
        self._link(self.prepared[scan], fit, "grad")
        return fit

    def _segmentation(
        self,
        scan: ScanInputs,
        n: int,
        fit: Node | None,
        settings: Settings,
        name: str,
        factory: Any = init_segmentation_wf,
    ) -> Workflow:
        segmentation: Workflow = factory(
            settings=settings,
            n_threads=max(1, self.n_threads // 2),
            field_gb=size_of(scan, settings.fit).field_gb,
            name=name,
        )
        set_inputs(segmentation, **given(fit_dir=scan.bedpostx), **self.template)
        if fit:
            self._link(fit, segmentation, "fit_dir")
        self._link(self.anatomy, segmentation, "brain")
        self._link(self.masking, segmentation, MASKS)
        self._link(
            self.registration, segmentation, f"to_template from_template transform{n}>transform"
        )
        return segmentation

    def _add_repeats(
        self, scan: ScanInputs, n: int, source: Any, fit: Node | None, publish: Node
    ) -> None:
        name, repeats, images = node_name(scan.name), self.settings.repeats, []
        without_paths = self.settings.segmentation.model_copy(update={"paths": False})
        for repeat in range(2, repeats.count + 1):
            changes = {
                "random_seed": self.settings.random_seed + repeat - 1,
                "segmentation": without_paths,
            }
            settings = self.settings.model_copy(update=changes)
            if fit and repeats.refit:
                fit = self._fit(scan, n, source, settings, f"{name}_fit{repeat}")
            again = self._segmentation(scan, n, fit, settings, f"{name}_segmentation{repeat}")
            images += [(again, "dseg"), (again, "probseg")]
        if images:
            self._link(gather(self.workflow, f"{name}_repeats", images), publish, "out>repeats")

    def _publish(
        self, scan: ScanInputs, n: int, source: Any, fit: Node | None, parcels: Workflow, zones: str
    ) -> Node:
        kind = "clusters" if zones == self.settings.clusters.scheme else "parcels"
        prepared, name = (
            self.prepared[scan],
            f"{node_name(scan.name)}_{kind}",
        )
        publish = self._publisher(
            PublishScan(scan=scan.name, zones=zones),
            f"{name}_write",
            Inputs=list(map(str, scan.paths)),
            **self.provenance.get((scan.name, zones), {}),
        )
        self.publishers.append(publish)
        self._link(self.write_anatomy, publish, "files>anatomy_files")
        if fit:
            self._link(source, parcels, "fa md")
            self._link(source, publish, "fa md")
            self._link(fit, publish, "cone")
            self._link(prepared, publish, "motion motion_record gradient_fixes")
        else:
            self._link(prepared, publish, "fa>stick_fa")
        if source is not prepared:
            self._link(source, publish, "record>distortion_record")
        coverage = self.coverage[scan]
        self._link(fit or prepared, publish, "direction description>fit")
        self._link(self.anatomy, publish, "brain")
        self._link(coverage, publish, "cut_off")
        self._link(parcels, publish, RESULTS)
        self._link(
            self.registration, publish, f"transform{n}>transform correlation{n}>scan_correlation"
        )
        self._link(self.registration, publish, "correlation>template_correlation")
        steps = [self.anatomy, prepared, self.registration, self.masking, fit, parcels, coverage]
        sources = [(step, "warnings") for step in dict.fromkeys(steps) if step]
        sources.append((self.registration, f"warnings{n}"))
        self._link(gather(self.workflow, f"{name}_warnings", sources), publish, "out>warnings")
        return publish

    def add_scan(self, scan: ScanInputs, n: int) -> None:
        settings, prepared, name = self.settings, self.prepared[scan], node_name(scan.name)
        set_inputs(self.registration, **self._known_alignment(scan, n))
        self._link(prepared, self.registration, f"brain>scan{n}")
        coverage = self.coverage[scan] = light(
            CheckCoverage(zones=settings.masking.zones),
            f"{name}_check_coverage",
        )
        self._link(self.masking, coverage, "regions")
        self._link(self.registration, coverage, f"transform{n}>transform")
        self._link(prepared, coverage, "mask")

        source = self._undistorted(scan, n)
        fit = None if scan.bedpostx else self._fit(scan, n, source, settings, f"{name}_fit")
        parcels = self._segmentation(scan, n, fit, settings, f"{name}_segmentation")
        publish = self._publish(scan, n, source, fit, parcels, settings.masking.zones)
        self._link(parcels, publish, "left_paths right_paths")
        self._add_repeats(scan, n, source, fit, publish)
        if n == 1:
            self._outputs += [
                (self.registration, "transform1>transform"),
                (parcels, "dseg probseg reach"),
            ]
            self._outputs += [(source, "dwi mask"), (prepared, "grad"), (fit, "fit_dir")] * bool(
                fit
            )
        if settings.clusters.enabled:
            clusters = self._segmentation(
                scan, n, fit, settings, f"{name}_clustering", init_clustering_wf
            )
            self._link(parcels, clusters, "left_reach right_reach")
            publish = self._publish(scan, n, source, fit, clusters, settings.clusters.scheme)
            self._link(clusters, publish, SPECTRA)

    def add_outputs(self) -> None:
        of_first = "dwi grad mask fit_dir transform dseg probseg reach"
        outputnode = ports("outputnode", f"results cluster_results brain {MASKS} {of_first}")
        for source, fields in [(self.anatomy, "brain"), (self.masking, MASKS), *self._outputs]:
            self._link(source, outputnode, fields)
        for zones, field in zip(
            schemes_of(self.settings), ("results", "cluster_results"), strict=False
        ):
            sidecars = [(node, "sidecar") for node in self.publishers if node.inputs.zones == zones]
            self._link(gather(self.workflow, f"list_{field}", sidecars), outputnode, f"out>{field}")


def build_participant_wf(
    *,
    participant: Participant,
    out_dir: Path,
    settings: Settings,
    provenance: Expected,
    threads_per_scan: int = 1,
    with_outputs: bool = False,
) -> Workflow:
    """Take all of a participant's scans to parcels and a report under `out_dir`.

    With no scans, it reports on the results that are there.
    """
    workflow = Workflow(node_name(participant.name))
    report = step(
        ReportParticipant(out_dir=str(out_dir.absolute()), participant=participant.name),
        "write_report",
        gb=0.8,
    )
    workflow.add_nodes([report])
    if participant.scans:
        graph = _ParticipantGraph(
            workflow, participant, out_dir, settings, provenance, threads_per_scan
        )
        for number, scan in enumerate(participant.scans, 1):
            graph.add_scan(scan, number)
        written = gather(workflow, "written", [(node, "files") for node in graph.publishers])
        link(workflow, written, report, "out>after")
        if with_outputs:
            graph.add_outputs()
    return workflow
