"""Interfaces that give results their BIDS names. They are internal to the participant workflow."""

import glob
from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from .._version import __version__
from ..anatomy.zones import SIDES, load_scheme
from ..dataset.derivatives import FORMAT, FORMAT_VERSION, publish
from ..dataset.naming import scan_folder
from ..io.nifti import content_checksum
from ..io.tables import write_table
from ..parcellation.measures import COLUMNS
from .base import Step, StepInputs, StepOutputs, existing_file, existing_files, required_file


class _PublishInputs(StepInputs):
    out_dir = traits.Str(mandatory=True)
    participant = traits.Str(mandatory=True)
    space = traits.Str(mandatory=True, desc="the name of the person's own space")
    template_space = traits.Str(mandatory=True)
    zones = traits.Str(mandatory=True)
    provenance = traits.Dict(usedefault=True, desc="what to record beside the results")


class _PublishOutputs(StepOutputs):
    files = existing_files("all that was written")


class _Publish(Step):
    output_spec = _PublishOutputs
    cpu_seconds = 1
    _always_run = True  # the output folder may have been emptied since

    def anatomy_stem(self) -> str:
        return f"sub-{self.inputs.participant}/anat/sub-{self.inputs.participant}"

    def anatomy_name(self) -> str:
        made = "brain" if self.inputs.space == "T1w" else "synthetic"
        return f"{self.anatomy_stem()}_space-{self.inputs.space}_desc-{made}_T1w"

    def reference(self) -> dict[str, str]:
        return {"SpatialReference": f"bids::{self.anatomy_name()}.nii.gz"}


class _AnatomyInputs(_PublishInputs):
    brain = required_file("the person's anatomy")
    masks = required_file("zones and seeds")
    to_template = required_file("from Normalise")
    from_template = required_file("from Normalise")


class PublishAnatomy(_Publish):
    input_spec = _AnatomyInputs

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs, stem, scheme = self.inputs, self.anatomy_stem(), load_scheme(self.inputs.zones)
        masks = f"{stem}_space-{inputs.space}_seg-{scheme.name}Targets_dseg"
        own, template = inputs.space, inputs.template_space
        files = {
            f"{self.anatomy_name()}.nii.gz": inputs.brain,
            f"{masks}.nii.gz": inputs.masks,
            f"{masks}.tsv": write_table(folder / "masks.tsv", scheme.regions()),
            f"{stem}_from-{own}_to-{template}_mode-image_xfm.nii.gz": inputs.to_template,
            f"{stem}_from-{template}_to-{own}_mode-image_xfm.nii.gz": inputs.from_template,
        }
        sidecars = {
            f"{masks}.json": self.reference(),
            f"{self.anatomy_name()}.json": {
                "SkullStripped": True,
                **self.reference(),
                **inputs.provenance,
            },
        }
        return {"files": publish(inputs.out_dir, files, sidecars)}


class _ScanInputs(_PublishInputs):
    brain = required_file("the person's anatomy")
    anatomy_files = existing_files("from PublishAnatomy", usedefault=True)
    repeats = existing_files("dseg and probseg of each further repeat, in turn", usedefault=True)
    scan = traits.Str(mandatory=True, desc="all the scan's entities")
    dseg = required_file("from Parcellate")
    probseg = required_file("from Parcellate")
    reach = required_file("from Parcellate")
    template_dseg = required_file("from Parcellate")
    template_probseg = required_file("from Parcellate")
    template_reach = required_file("from Parcellate")
    certainty = required_file("from Parcellate")
    connected = required_file("from Parcellate")
    template_certainty = required_file("from Parcellate")
    template_connected = required_file("from Parcellate")
    labels = required_file("from Parcellate")
    stats = required_file("from Parcellate")
    summary = traits.Dict(mandatory=True)
    fit = traits.Dict(usedefault=True, desc="the model that was fitted")
    transform = required_file("from Coregister")
    fa = existing_file("fractional anisotropy")
    md = existing_file("mean diffusivity")
    stick_fa = existing_file("the anisotropy of a bedpostx folder's ball and sticks")
    direction = existing_file("of the first fibre")
    cone = existing_file("of the first fibre")
    left_matrix = existing_file("from ClusterSeeds")
    right_matrix = existing_file("from ClusterSeeds")
    left_spectrum = traits.Dict(usedefault=True)
    right_spectrum = traits.Dict(usedefault=True)
    left_paths = existing_file("from MapParcelPaths")
    right_paths = existing_file("from MapParcelPaths")
    scan_correlation = traits.Float()
    template_correlation = traits.Float()
    motion = existing_file("from PrepareScan")
    motion_record = traits.Dict(usedefault=True)
    distortion_record = traits.Dict(usedefault=True)
    gradient_fixes = traits.List(traits.Str(), usedefault=True)
    cut_off = traits.Dict(usedefault=True)
    warnings = traits.List(traits.Str(), usedefault=True)


class _ScanOutputs(_PublishOutputs):
    sidecar = existing_file("the dseg.json in template space, which marks the result as finished")


class PublishScan(_Publish):
    input_spec = _ScanInputs
    output_spec = _ScanOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs, scheme = self.inputs, load_scheme(self.inputs.zones)
        stem, own = f"{scan_folder(inputs.scan)}/{inputs.scan}", inputs.space
        record = {
            "Format": FORMAT,
            "FormatVersion": FORMAT_VERSION,
            "SoftwareVersion": __version__,
            **inputs.provenance,
            "OwnSpace": own,
            "AnatomyChecksum": content_checksum(inputs.brain),
            "Scheme": scheme.model_dump(mode="json", exclude_defaults=True),
            "GradientFixes": inputs.gradient_fixes,
            "Motion": inputs.motion_record,
            "Distortion": inputs.distortion_record,
            "Fit": inputs.fit,
            "Quality": {
                **inputs.summary,
                "OutsideFieldOfView": inputs.cut_off,
                "ScanToAnatomyCorrelation": round(inputs.scan_correlation, 3),
                "AnatomyToTemplateCorrelation": round(inputs.template_correlation, 3),
            },
            "Warnings": inputs.warnings,
        }
        if scheme.data_driven:
            record["Spectra"] = {"L": inputs.left_spectrum, "R": inputs.right_spectrum}
        stats = f"{stem}_seg-{scheme.name}_stats"
        files = {
            f"{stats}.tsv": inputs.stats,
            f"{stem}_from-dwi_to-{own}_mode-image_xfm.txt": inputs.transform,
        }
        sidecars: dict[str, Any] = {f"{stats}.json": COLUMNS}
        optional = {
            name: f"{stem}_model-tensor_param-{name}_dwimap.nii.gz" for name in ("fa", "md")
        }
        optional["stick_fa"] = f"{stem}_model-sticks_param-fa_dwimap.nii.gz"
        optional |= {name: f"{stem}_param-{name}_dwimap.nii.gz" for name in ("direction", "cone")}
        optional["motion"] = f"{stem}_motion.tsv"
        for side in SIDES.values():
            optional[f"{side}_matrix"] = f"{stem}_seg-{scheme.name}_desc-{side}_matrix.png"
            optional[f"{side}_paths"] = (
                f"{stem}_space-{own}_seg-{scheme.name}_desc-{side}_paths.nii.gz"
            )
        files |= {name: self.optional(key) for key, name in optional.items()}
        base = f"{stem}_space-{own}_seg-{scheme.name}_desc-repeat"
        for stale in Path(inputs.out_dir).glob(f"{glob.escape(base)}*"):
            files[str(stale.relative_to(inputs.out_dir))] = None
        names = [row["name"] for row in scheme.parcels()]
        for n, (dseg, probseg) in enumerate(
            zip(inputs.repeats[::2], inputs.repeats[1::2], strict=True), 2
        ):
            files |= {
                f"{base}{n}_dseg.nii.gz": dseg,
                f"{base}{n}_probseg.nii.gz": probseg,
                f"{base}{n}_dseg.tsv": inputs.labels,
            }
            sidecars[f"{base}{n}_probseg.json"] = {"LabelMap": names, **self.reference()}
            sidecars[f"{base}{n}_dseg.json"] = self.reference()
        for space, prefix in ((own, ""), (inputs.template_space, "template_")):
            base = f"{stem}_space-{space}_seg-{scheme.name}"
            reference = {} if prefix else self.reference()
            for kind in ("dseg", "probseg", "reach", "certainty", "connected"):
                files[f"{base}_{kind}.nii.gz"] = getattr(inputs, prefix + kind)
            files[f"{base}_dseg.tsv"] = inputs.labels
            sidecars[f"{base}_probseg.json"] = {"LabelMap": names, **reference}
            sidecars[f"{base}_dseg.json"] = {**reference, **record}
        anatomy = [str(Path(path).relative_to(inputs.out_dir)) for path in inputs.anatomy_files]
        written = [*anatomy, *(name for name in files if files[name]), *sidecars]
        sidecars[f"{base}_dseg.json"]["Files"] = written
        published = publish(inputs.out_dir, files, sidecars)
        return {"files": published, "sidecar": published[-1]}
