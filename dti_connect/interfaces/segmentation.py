"""Interfaces that track, and turn the counts into parcels."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from ..anatomy.zones import SIDES, load_scheme
from ..io.documents import validate
from ..io.images import Affine, Grid, Image
from ..io.nifti import (
    inspect_image,
    load_image,
    load_labels,
    load_mask,
    load_volume,
    save_image,
    save_patch,
    save_volumes,
)
from ..io.resampling import resample
from ..io.tables import write_table
from ..io.transforms import read_affine, read_warp
from ..orientation.field import OrientationField
from ..orientation.storage import load_field
from ..parcellation.measures import COLUMNS, measure_parcels, summarise_scan
from ..parcellation.parcels import HemisphereCounts, Parcels, parcellate, warp_map, warp_parcels
from ..parcellation.uncertainty import estimate_uncertainty
from ..settings import SegmentationSettings, TrackingSettings
from ..tracking.connectivity import track
from ..tracking.parcel_paths import map_parcel_paths
from .anatomy import TemplateInputs, TemplateStep
from .base import (
    Step,
    StepOutputs,
    ThreadedInputs,
    existing_file,
    existing_files,
    fit_folder,
    required_file,
)


def to_scan(step: Step) -> Affine:
    """The map from points of the anatomy to the scan."""
    return read_affine(step.inputs.transform) if step.optional("transform") else np.eye(4)


class SeedInputs(ThreadedInputs):
    fit_dir = fit_folder()
    seeds = required_file("seed mask")
    stop = existing_file("a half ends on entering this mask")
    avoid = existing_file("a half that enters this mask is discarded")
    transform = existing_file("ITK affine that resamples the scan to the space of the masks")
    settings = traits.Dict(usedefault=True, desc="fields of TrackingSettings")


class _TargetInputs(SeedInputs):
    targets = existing_files("target masks", mandatory=True, minlen=1)


class TrackStep(Step):
    def field(self) -> OrientationField:
        return load_field(self.inputs.fit_dir, maps=bool(self.inputs.settings.get("deterministic")))

    def mask(self, path: str) -> Image:
        return load_mask(path).moved(to_scan(self))

    def tracking_options(self) -> dict[str, Any]:
        stop, avoid = (self.optional(name) for name in ("stop", "avoid"))
        return {
            "settings": validate(TrackingSettings, self.inputs.settings, type(self).__name__),
            "stop": stop and self.mask(stop),
            "avoid": avoid and self.mask(avoid),
            "random_seed": self.inputs.random_seed,
            "n_threads": self.inputs.num_threads,
        }


class _CountInputs(_TargetInputs):
    waypoints = existing_files(
        "a streamline counts only if it passes all of these", usedefault=True
    )


class _TrackOutputs(StepOutputs):
    counts = existing_file("streamlines to each target, in the box round the seeds")
    distances = existing_file("likewise: the mm that they travelled, summed")
    reach = existing_file("the share of streamlines that reach any target")


class Track(TrackStep):
    """Count the streamlines from each seed voxel to each target."""

    input_spec = _CountInputs
    output_spec = _TrackOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        seeds = load_mask(self.inputs.seeds)
        found = track(
            self.field(),
            seeds.moved(to_scan(self)),
            [self.mask(path) for path in self.inputs.targets],
            waypoints=[self.mask(path) for path in self.inputs.waypoints],
            **self.tracking_options(),
        )
        box = seeds.cropped(seeds.data)
        return {
            "counts": save_image(box.filled(found.scores), folder / "counts.nii.gz"),
            "distances": save_image(box.filled(found.distances), folder / "distances.nii.gz"),
            "reach": save_image(box.filled(found.reach), folder / "reach.nii.gz"),
        }


class _PathsInputs(_TargetInputs):
    parcels = required_file("label image of the parcels")
    first_label = traits.Int(1, usedefault=True, desc="the label of the first target's parcel")


class _PathsOutputs(StepOutputs):
    paths = existing_file("for each parcel: the share of its streamlines to its zone, by voxel")


class MapParcelPaths(TrackStep):
    """Map the paths from each parcel to its own zone."""

    input_spec = _PathsInputs
    output_spec = _PathsOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        seeds = load_mask(self.inputs.seeds)
        labels = resample(load_labels(self.inputs.parcels), seeds.grid, order=0)
        maps = map_parcel_paths(
            self.field(),
            labels.with_data((labels.data - self.inputs.first_label + 1) * seeds.data).moved(
                to_scan(self)
            ),
            [self.mask(path) for path in self.inputs.targets],
            **self.tracking_options(),
        )
        shape = (*seeds.grid.shape, len(self.inputs.targets))
        return {
            "paths": save_volumes(maps, shape, np.float32, seeds.affine, folder / "paths.nii.gz")
        }


class _ParcellateInputs(TemplateInputs):
    left_seeds = required_file("seed mask")
    left_counts = required_file("from Track")
    left_reach = required_file("from Track")
    left_distances = existing_file("from Track; without them no detour is discounted")
    right_distances = existing_file("likewise")
    right_seeds = required_file("seed mask")
    right_counts = required_file("from Track")
    right_reach = required_file("from Track")
    brain = required_file("the person's anatomy, on whose grid the results are written")
    to_template = required_file("from Normalise")
    from_template = required_file("from Normalise")
    fa = existing_file("fractional anisotropy, in the scan's space")
    md = existing_file("mean diffusivity, in the scan's space")
    transform = existing_file("ITK affine that resamples the scan to the anatomy")
    zones = traits.Str("behrens7", usedefault=True, desc="name of a scheme, or a zone file")
    settings = traits.Dict(usedefault=True, desc="fields of the segmentation settings")
    streamlines = traits.Int(5000, usedefault=True, desc="that were drawn from each seed")


class _ParcellateOutputs(StepOutputs):
    dseg = existing_file("the parcels")
    probseg = existing_file("the proportion of each parcel's zone")
    reach = existing_file("the share of streamlines that reach any zone")
    certainty = existing_file("how sure each voxel's label is")
    connected = existing_file("each zone's thresholded map; they may overlap")
    template_certainty = existing_file("the same, in template space")
    template_connected = existing_file("the same, in template space")
    template_dseg = existing_file("the same, in template space")
    template_probseg = existing_file("the same, in template space")
    template_reach = existing_file("the same, in template space")
    labels = existing_file("table of the labels")
    stats = existing_file("table of each parcel's measures")
    summary = traits.Dict(desc="figures for the scan as a whole")


class Parcellate(TemplateStep):
    """Label each seed voxel by its likeliest zone, in the person's and the template's space."""

    input_spec = _ParcellateInputs
    output_spec = _ParcellateOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs.get()
        hemispheres = [
            HemisphereCounts(
                load_mask(inputs[f"{side}_seeds"]),
                load_image(inputs[f"{side}_counts"]),
                load_volume(inputs[f"{side}_reach"]),
                (path := self.optional(f"{side}_distances")) and load_image(path),
            )
            for side in SIDES.values()
        ]
        settings = validate(SegmentationSettings, inputs["settings"], "Parcellate")
        parcels = parcellate(hemispheres, settings)
        uncertainty = estimate_uncertainty(parcels, inputs["streamlines"])
        forward, backward = read_warp(inputs["from_template"]), read_warp(inputs["to_template"])
        template, _ = inspect_image(self.template_file())
        brain, table = load_volume(inputs["brain"]), load_scheme(inputs["zones"]).parcels()
        maps = {
            name: load_volume(inputs[name]).moved(np.linalg.inv(to_scan(self)))
            for name in ("fa", "md")
            if self.optional(name)
        }
        rows = measure_parcels(parcels, uncertainty, table, forward, maps)
        warped = warp_parcels(parcels, template, forward, backward)

        def save(found: Parcels, certainty: Image, grid: Grid, prefix: str) -> dict[str, Path]:
            shares = found.proportions
            images = {
                "dseg": found.labels,
                "probseg": shares,
                "reach": found.reach,
                "certainty": certainty,
            }
            images["connected"] = shares.with_data(shares.data > settings.connected_share)
            return {
                prefix + key: save_patch(i, grid, folder / f"{prefix}{key}.nii.gz")
                for key, i in images.items()
            }

        return {
            **save(parcels, uncertainty.certainty, brain.grid, ""),
            **save(
                warped,
                warp_map(uncertainty.certainty, parcels, warped, backward),
                template,
                "template_",
            ),
            "labels": write_table(folder / "dseg.tsv", table),
            "stats": write_table(folder / "stats.tsv", rows, list(COLUMNS)),
            "summary": summarise_scan(parcels, brain),
        }
