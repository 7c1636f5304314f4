"""Interfaces that turn an atlas into seeds and targets."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from ..anatomy.default_atlas import default_labels
from ..anatomy.labels import LabelImage, read_names, write_names
from ..anatomy.masks import as_one_image, left_hemisphere, make_masks, warp_labels
from ..anatomy.tissues import Anatomy
from ..anatomy.zones import HEMISPHERES, load_scheme
from ..io.nifti import inspect_image, load_labels, load_volume, save_image, save_patch
from ..io.resampling import resample
from ..io.transforms import read_warp
from .base import Step, StepInputs, StepOutputs, existing_file, existing_files, required_file

SIDES = dict(zip(HEMISPHERES, ("left", "right"), strict=True))


class _AtlasOutputs(StepOutputs):
    labels = existing_file("label image in template space")
    names = existing_file("table of each label's index, name and hemisphere")


class DefaultAtlas(Step):
    """Make the default label image from the Harvard-Oxford probability maps."""

    input_spec = StepInputs
    output_spec = _AtlasOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        atlas = default_labels()
        return {
            "labels": save_image(atlas.image, folder / "labels.nii.gz"),
            "names": write_names(atlas.names, folder / "labels.tsv"),
        }


class _WarpInputs(StepInputs):
    labels = required_file("label image")
    brain = required_file("the person's anatomy")
    transform = required_file("ITK displacement field that resamples the labels to the anatomy")


class _WarpOutputs(StepOutputs):
    labels = existing_file("the labels round the brain, on the anatomy's lattice")


class WarpLabels(Step):
    """Carry a label image to a person."""

    input_spec = _WarpInputs
    output_spec = _WarpOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        brain = load_volume(self.inputs.brain)
        labels = warp_labels(
            load_labels(self.inputs.labels),
            brain.cropped(brain.data > 0, 1),
            read_warp(self.inputs.transform),
        )
        return {"labels": save_image(labels, folder / "labels.nii.gz")}


class _MakeInputs(StepInputs):
    labels = required_file("label image in the person's space")
    names = existing_file("table of each label's index, name and hemisphere")
    brain = required_file("the person's anatomy")
    grey = required_file("share of grey matter")
    fluid = required_file("share of fluid")
    from_template = required_file("ITK displacement field from the template, to find the midline")
    zones = traits.Str("behrens7", usedefault=True, desc="name of a scheme, or a zone file")
    min_grey_matter = traits.Float(0.35, usedefault=True)


class _MakeOutputs(StepOutputs):
    left_seeds = existing_file("seed mask")
    left_targets = existing_files("a mask for each zone")
    left_stop = existing_file("all cortex")
    left_avoid = existing_file("the other hemisphere and the ventricles")
    right_seeds = existing_file("seed mask")
    right_targets = existing_files("a mask for each zone")
    right_stop = existing_file("all cortex")
    right_avoid = existing_file("the other hemisphere and the ventricles")
    dseg = existing_file("the zones, numbered as their parcels, and then the two seeds")


class MakeMasks(Step):
    """Make the seed, target, stop and avoid masks of both hemispheres."""

    input_spec = _MakeInputs
    output_spec = _MakeOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        anatomy = Anatomy(*map(load_volume, (inputs.brain, inputs.grey, inputs.fluid))).cropped()
        labels = LabelImage(
            resample(load_labels(inputs.labels), anatomy.brain.grid, order=0),
            read_names(inputs.names) if self.optional("names") else {},
        )
        left = left_hemisphere(anatomy.brain, read_warp(inputs.from_template), 0.0)
        masks = make_masks(labels, left, anatomy, load_scheme(inputs.zones), inputs.min_grey_matter)
        whole, _ = inspect_image(inputs.brain)
        outputs: dict[str, Any] = {
            "dseg": save_patch(as_one_image(masks), whole, folder / "dseg.nii.gz")
        }
        for hemisphere, side in SIDES.items():
            for kind in ("seeds", "stop", "avoid"):
                mask = getattr(masks[hemisphere], kind)
                outputs[f"{side}_{kind}"] = save_image(mask, folder / f"{side}_{kind}.nii.gz")
            outputs[f"{side}_targets"] = [
                save_image(mask, folder / f"{side}_target{number}.nii.gz")
                for number, mask in enumerate(masks[hemisphere].targets, 1)
            ]
        return outputs
