"""Interfaces that work on a diffusion scan."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, traits

from ..diffusion.brain_mask import mask_brain
from ..diffusion.contrast import anatomy_from_diffusion, map_tensors
from ..io.documents import validate
from ..io.gradients import write_gradient_table
from ..io.nifti import load_mask, save_image
from ..io.resampling import resample
from ..io.scans import Scan, load_scan
from ..orientation.fitting import fit_orientations
from ..orientation.storage import save_field
from ..settings import FitSettings
from .anatomy import AnatomyOutputs, save_anatomy
from .base import Step, StepInputs, StepOutputs, ThreadedInputs, existing_file, required_file


class _ScanInputs(StepInputs):
    dwi = required_file("4D diffusion image")
    bval = existing_file("b-values; by default the file beside the image")
    bvec = existing_file("directions by the rule of BIDS; by default the file beside the image")
    grad = existing_file("instead of bval and bvec: x y z b in world axes")


class _MaskedScanInputs(_ScanInputs):
    mask = required_file("brain mask")


class _ScanStep(Step):
    def scan(self) -> Scan:
        gradients = {name: self.optional(name) for name in ("bval", "bvec", "grad")}
        return load_scan(self.inputs.dwi, **gradients)


class _MaskOutputs(StepOutputs):
    mask = existing_file("brain mask")


class MaskBrain(_ScanStep):
    """Mask the brain in a diffusion scan."""

    input_spec = _ScanInputs
    output_spec = _MaskOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        return {"mask": save_image(mask_brain(self.scan()), folder / "mask.nii.gz")}


class _PrepareOutputs(_MaskOutputs):
    dwi = existing_file("the scan, cropped to the brain")
    grad = existing_file("its gradients in world axes")


class PrepareScan(_ScanStep):
    """Crop a scan to its brain, and turn its gradients into world axes."""

    input_spec = _MaskedScanInputs
    output_spec = _PrepareOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        scan = self.scan()
        mask = resample(load_mask(self.inputs.mask), scan.image.grid, order=0)
        return {
            "dwi": save_image(scan.image.cropped(mask.data, 6), folder / "dwi.nii.gz"),
            "grad": write_gradient_table(scan.gradients, folder / "dwi.b"),
            "mask": save_image(mask.cropped(mask.data, 6), folder / "mask.nii.gz"),
        }


class _DiffusionAnatomyOutputs(AnatomyOutputs):
    fa = existing_file("fractional anisotropy")
    md = existing_file("mean diffusivity, mm^2/s")


class DiffusionAnatomy(_ScanStep):
    """Draw a T1-like brain and its tissues, at 1 mm, from a scan's diffusivity and anisotropy."""

    input_spec = _MaskedScanInputs
    output_spec = _DiffusionAnatomyOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        scan = self.scan()
        mask = resample(load_mask(self.inputs.mask), scan.image.grid, order=0)
        maps = map_tensors(scan, mask)
        return {
            **save_anatomy(anatomy_from_diffusion(scan, mask).at_seed_resolution(), folder),
            "fa": save_image(maps.fa, folder / "fa.nii.gz"),
            "md": save_image(maps.md, folder / "md.nii.gz"),
        }


class _FitInputs(_MaskedScanInputs, ThreadedInputs):
    settings = traits.Dict(usedefault=True, desc="fields of FitSettings")


class _FitOutputs(StepOutputs):
    fit_dir = Directory(exists=True, desc="the orientation field")
    description = traits.Dict(desc="the model that was fitted")


class FitOrientations(_ScanStep):
    """Sample the fibre directions in each voxel."""

    input_spec = _FitInputs
    output_spec = _FitOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        field = fit_orientations(
            self.scan(),
            load_mask(self.inputs.mask),
            validate(FitSettings, self.inputs.settings, "FitOrientations"),
            random_seed=self.inputs.random_seed,
            n_threads=self.inputs.num_threads,
        )
        return {"fit_dir": save_field(field, folder / "fit"), "description": field.description}
