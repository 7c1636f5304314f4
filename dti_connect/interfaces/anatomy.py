"""Interfaces for brain extraction, tissue classes and registration."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from ..anatomy.default_atlas import template_file
from ..anatomy.registration import coregister, extract_brain, normalise
from ..anatomy.tissues import Anatomy, classify_tissues
from ..io.images import Affine, Image
from ..io.nifti import load_volume, save_image
from ..io.resampling import resample
from ..io.transforms import write_affine, write_warp
from .base import Step, StepInputs, StepOutputs, existing_file, required_file


class AnatomyOutputs(StepOutputs):
    brain = existing_file("brain with T1-like contrast, at 1 mm; it defines the person's space")
    grey = existing_file("share of grey matter")
    fluid = existing_file("share of fluid")


def save_anatomy(anatomy: Anatomy, folder: Path) -> dict[str, Path]:
    return {
        name: save_image(image, folder / f"{name}.nii.gz") for name, image in vars(anatomy).items()
    }


class TemplateInputs(StepInputs):
    template = existing_file("brain-only T1w template; by default MNI152NLin6Asym")


class TemplateStep(Step):
    def template_file(self) -> Path:
        return Path(self.optional("template") or template_file())

    def template(self) -> Image:
        return load_volume(self.template_file())


class _ExtractInputs(TemplateInputs):
    t1w = required_file("T1w of the whole head")


class _ExtractOutputs(StepOutputs):
    brain = existing_file("the bias-corrected T1w, zero outside the brain")


class ExtractBrain(TemplateStep):
    """Correct a T1w for bias, and mask its brain."""

    input_spec = _ExtractInputs
    output_spec = _ExtractOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        head = load_volume(self.inputs.t1w)
        brain = resample(extract_brain(head, self.template()), head.grid, order=0)
        return {"brain": save_image(brain, folder / "brain.nii.gz")}


class _ClassifyInputs(StepInputs):
    brain = required_file("bias-corrected T1w, zero outside the brain")


class ClassifyTissues(Step):
    """Estimate the share of grey matter and of fluid in each voxel of a T1w brain."""

    input_spec = _ClassifyInputs
    output_spec = AnatomyOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        anatomy = classify_tissues(load_volume(self.inputs.brain))
        return save_anatomy(anatomy.at_seed_resolution(), folder)


class _NormaliseInputs(TemplateInputs):
    brain = required_file("brain with T1-like contrast")


class _NormaliseOutputs(StepOutputs):
    to_template = existing_file("ITK displacement field that resamples the brain to the template")
    from_template = existing_file("the same, the other way")
    correlation = traits.Float(desc="between the registered images")


class Normalise(TemplateStep):
    """Register a brain non-linearly to the template."""

    input_spec = _NormaliseInputs
    output_spec = _NormaliseOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        found = normalise(load_volume(self.inputs.brain), self.template())
        return {
            "to_template": write_warp(found.template_to_anatomy, folder / "to_template.nii.gz"),
            "from_template": write_warp(found.anatomy_to_template, folder / "from_template.nii.gz"),
            "correlation": found.correlation,
        }


class _CoregisterInputs(StepInputs):
    moving = required_file("a scan's T1-like brain")
    brain = required_file("the person's anatomy")


class _CoregisterOutputs(StepOutputs):
    transform = existing_file("ITK affine that resamples the scan to the anatomy")
    correlation = traits.Float(desc="between the registered images")


class Coregister(Step):
    """Register a scan rigidly to its person's anatomy."""

    input_spec = _CoregisterInputs
    output_spec = _CoregisterOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        affine: Affine = np.eye(4)
        correlation = 1.0
        if self.inputs.moving != self.inputs.brain:
            affine, correlation = coregister(
                *map(load_volume, (self.inputs.moving, self.inputs.brain))
            )
        return {
            "transform": write_affine(affine, folder / "transform.txt"),
            "correlation": correlation,
        }
