"""Interfaces that track, and turn the counts into parcels."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from ..anatomy.zones import SIDES, load_scheme
from ..derivatives.outputs import OF_PARCELS
from ..io.documents import validate
from ..io.itk import read_warp
from ..io.nifti import (
    inspect_image,
    load_image,
    load_labels,
    load_mask,
    load_volume,
    save_patch,
    save_volumes,
)
from ..io.tables import write_table
from ..orientation.field import OrientationField
from ..orientation.storage import load_field
from ..parcellation.convergence import doubling_up_to, first_converged
from ..parcellation.measures import measure_parcels, summarise_scan
from ..parcellation.parcels import HemisphereCounts, parcellate, warp_map, warp_parcels
from ..parcellation.uncertainty import estimate_uncertainty
from ..settings import SegmentationSettings, TrackingSettings
from ..space.images import Image
from ..space.resampling import resample
from ..tracking.connectivity import Tracking
from ..tracking.parcel_paths import map_parcel_paths
from .anatomy import TemplateInputs, TemplateStep
from .base import (
    DEFAULTS,
    SamplingInputs,
    Step,
    StepOutputs,
    existing_file,
    existing_files,
    fit_folder,
    required_file,
    with_files,
)


class SeedInputs(SamplingInputs):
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
        return load_mask(path).moved(self.to_scan())

    def tracking_options(self) -> dict[str, Any]:
        stop, avoid = (self.optional(name) for name in ("stop", "avoid"))
        return {
            "settings": validate(TrackingSettings, self.inputs.settings, type(self).__name__),
            "stop": stop and self.mask(stop),
            "avoid": avoid and self.mask(avoid),
            "random_seed": self.inputs.random_seed,
            "n_threads": self.inputs.num_threads,
        }


class Track(TrackStep):
    """Count the streamlines from each seed voxel to each target."""

    class input_spec(_TargetInputs):
        waypoints = existing_files("a streamline must pass all of these", usedefault=True)
        converge_for = traits.Dict(desc="segmentation settings: stop once their parcels converge")

    class output_spec(StepOutputs):
        counts = existing_file("streamlines to each target, in the box round the seeds")
        distances = existing_file("likewise: the mm that they travelled, summed")
        reach = existing_file("the share of streamlines that reach any target")
        streamlines = traits.Int(desc="that were drawn from each seed")

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs, seeds, options = self.inputs, load_mask(self.inputs.seeds), self.tracking_options()
        settings, stop, avoid = (options.pop(name) for name in ("settings", "stop", "avoid"))
        targets, waypoints = (list(map(self.mask, p)) for p in (inputs.targets, inputs.waypoints))
        in_scan = seeds.moved(self.to_scan())
        tracking = Tracking(self.field(), in_scan, targets, settings, stop, avoid, waypoints)
        if (rules := self.optional("converge_for")) is None:
            [found] = tracking.rounds([settings.streamlines], **options)
        else:
            rounds = tracking.rounds(doubling_up_to(settings.streamlines), **options)
            found = first_converged(rounds, seeds, validate(SegmentationSettings, rules, "Track"))
        box = seeds.cropped(seeds.data)
        by_seed = {"counts": found.scores, "distances": found.distances, "reach": found.reach}
        maps = {port: box.filled(values) for port, values in by_seed.items()}
        return {**maps, "streamlines": found.settings.per_seed}


class MapParcelPaths(TrackStep):
    """Map the paths from each parcel to its own zone."""

    class input_spec(_TargetInputs):
        parcels = required_file("label image of the parcels")
        first_label = traits.Int(1, usedefault=True, desc="the label of the first target's parcel")
        streamlines = traits.Int(desc="from each seed, in place of the settings' number")

    class output_spec(StepOutputs):
        paths = existing_file("for each parcel: the share of its streamlines to its zone, by voxel")

    def compute(self, folder: Path) -> dict[str, Any]:
        seeds = load_mask(self.inputs.seeds)
        labels = resample(load_labels(self.inputs.parcels), seeds.grid, order=0)
        parcels = labels.with_data((labels.data - self.inputs.first_label + 1) * seeds.data)
        targets = [self.mask(path) for path in self.inputs.targets]
        options = self.tracking_options()
        if streamlines := self.optional("streamlines"):
            options["settings"] = options["settings"].changed(streamlines=streamlines)
        maps = map_parcel_paths(self.field(), parcels.moved(self.to_scan()), targets, **options)
        shape, path = (*seeds.grid.shape, len(targets)), folder / "paths.nii.gz"
        return {"paths": save_volumes(maps, shape, np.float32, seeds.affine, path)}


class Parcellate(TemplateStep):
    """Label each seed voxel by its likeliest zone, in the person's and the template's space."""

    class input_spec(TemplateInputs):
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
        zones = traits.Str(DEFAULTS.masking.zones, usedefault=True, desc="a scheme or zone file")
        settings = traits.Dict(usedefault=True, desc="fields of the segmentation settings")
        streamlines = traits.Int(DEFAULTS.tracking.streamlines, usedefault=True, desc="a seed")
        left_streamlines = traits.Int(desc="from Track, in place of that")
        right_streamlines = traits.Int(desc="likewise")

    @with_files(OF_PARCELS)
    class output_spec(StepOutputs):
        summary = traits.Dict(desc="figures for the scan as a whole")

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
        left = self.optional("left_streamlines") or inputs["streamlines"]
        right = self.optional("right_streamlines") or inputs["streamlines"]
        uncertainty = estimate_uncertainty(parcels, (left, right))
        forward, backward = read_warp(inputs["from_template"]), read_warp(inputs["to_template"])
        template, _ = inspect_image(self.template_file())
        brain, table = load_volume(inputs["brain"]), load_scheme(inputs["zones"]).parcels()
        maps = {
            name: load_volume(inputs[name]).moved(np.linalg.inv(self.to_scan()))
            for name in ("fa", "md")
            if self.optional(name)
        }
        rows = measure_parcels(parcels, uncertainty, table, forward, maps)
        warped = warp_parcels(parcels, template, forward, backward)
        certainty = warp_map(uncertainty.certainty, parcels, warped, backward)
        outputs: dict[str, Any] = {"summary": summarise_scan(parcels, brain)}
        if self.optional("left_streamlines"):
            outputs["summary"]["Streamlines"] = {"L": left, "R": right}
        for prefix, found, sure, grid in (
            ("", parcels, uncertainty.certainty, brain.grid),
            ("template_", warped, certainty, template),
        ):
            shares = found.proportions
            images = {"dseg": found.labels, "probseg": shares, "reach": found.reach}
            images["certainty"] = sure
            images["connected"] = shares.with_data(shares.data > settings.connected_share)
            for kind, image in images.items():
                outputs[prefix + kind] = save_patch(image, grid, folder / f"{prefix}{kind}.nii.gz")
        outputs["labels"] = write_table(folder / "dseg.tsv", table)
        return outputs | {"stats": write_table(folder / "stats.tsv", rows)}
