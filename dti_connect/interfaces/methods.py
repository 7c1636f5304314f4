"""Interfaces for fascicles, cones of uncertainty and data-driven clusters."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import Directory, traits

from ..anatomy.zones import MAX_CLUSTERS
from ..io.documents import validate
from ..io.nifti import load_mask
from ..io.scans import find_scan_files
from ..orientation.bootstrap import read_repeats
from ..orientation.comparison import compare_cones
from ..parcellation.seed_clustering import track_and_cluster
from ..report.folders import save_clusters, save_cones, save_fascicles
from ..settings import ClusterSettings, FascicleSettings
from ..space.images import Image
from ..tracking.fascicles import fascicle_census, find_fascicles
from .base import (
    DEFAULTS,
    SamplingInputs,
    Step,
    StepOutputs,
    existing_file,
    existing_files,
    required_file,
)
from .diffusion import MaskedScanInputs, ScanStep
from .tracking import SeedInputs, TrackStep


class _FolderOutputs(StepOutputs):
    out_dir = Directory(
        exists=True, desc="folder with all that the matching dti-connect command would write"
    )


class FindFascicles(ScanStep):
    """Link neighbouring white matter voxels into fascicles (Poupon et al. 1999)."""

    class input_spec(MaskedScanInputs, SamplingInputs):
        white_matter = existing_file("white matter mask; by default, where FA exceeds 0.25")
        seeds = existing_file("mask of a region from which to follow the links")
        transform = existing_file(
            "ITK affine that resamples the scan to the space of `white_matter` and `seeds`"
        )
        alpha = traits.Either(
            traits.Float,
            None,
            default=DEFAULTS.fit.alpha,
            usedefault=True,
            desc="weight of the data when directions are regularised; None for no regularisation",
        )
        census = traits.List(
            traits.Float(),
            usedefault=True,
            desc="values of `alpha` at which to count the voxels of each class of `sites`",
        )
        settings = traits.Dict(usedefault=True, desc="a FascicleSettings, as a dictionary")

    class output_spec(_FolderOutputs):
        direction = existing_file("regularised fibre directions, in world axes")
        sites = existing_file("class of each voxel: 1 node, 2 junction, 3 gate, 4 pathological")
        reached = existing_file("mask of the white matter that is reached from the seeds")
        endings = existing_file("mask of the reached white matter that borders grey matter")
        census = existing_file("table of the voxels of each class at each value of `alpha`")

    def _mask_in_scan_space(self, name: str) -> Image | None:
        mask = self.optional_mask(name)
        return mask.moved(self.anatomy_to_scan()) if mask else None

    def compute(self, folder: Path) -> dict[str, Any]:
        """Find the fascicles, write their folder, and return the paths of its main files."""
        inputs = self.inputs
        scan = self.scan()
        settings = validate(FascicleSettings, inputs.settings, "FindFascicles")
        mask = load_mask(inputs.mask)
        white = self._mask_in_scan_space("white_matter")
        seeds = self._mask_in_scan_space("seeds")
        fascicles = find_fascicles(scan, mask, settings, alpha=inputs.alpha, white_matter=white)
        census = []
        if inputs.census:
            census = fascicle_census(
                scan,
                mask,
                settings,
                alphas=inputs.census,
                white_matter=white,
                n_threads=inputs.num_threads,
            )
        out_dir = folder / "fascicles"
        record = {"Alpha": inputs.alpha, "Settings": settings.model_dump()}
        save_fascicles(fascicles, scan.image, seeds, census, out_dir, record)
        outputs = {
            "out_dir": out_dir,
            "direction": out_dir / "direction.nii.gz",
            "sites": out_dir / "sites.nii.gz",
        }
        if seeds:
            outputs["reached"] = out_dir / "reached.nii.gz"
            outputs["endings"] = out_dir / "endings.nii.gz"
        if census:
            outputs["census"] = out_dir / "census.tsv"
        return outputs


class CompareCones(Step):
    """Compare the cones of uncertainty of the tensor, the ball-and-stick model and a bootstrap.

    The bootstrap resamples repeated acquisitions of the same scan.
    """

    class input_spec(SamplingInputs):
        dwi = existing_files(
            "repeated acquisitions of a scan, each with its gradient files beside it",
            mandatory=True,
            minlen=1,
        )
        mask = required_file("mask of the voxels to compare")

    class output_spec(_FolderOutputs):
        tensor = existing_file("95% cone of uncertainty of the tensor model, in degrees")
        sticks = existing_file("95% cone of uncertainty of the ball-and-stick model, in degrees")
        bootstrap = existing_file("95% cone of uncertainty of the bootstrap, in degrees")
        table = existing_file("table of the fractional deviations between the three cones")

    def compute(self, folder: Path) -> dict[str, Any]:
        """Estimate the cones, write their folder, and return the paths of its main files."""
        inputs = self.inputs
        comparison = compare_cones(
            read_repeats([find_scan_files(path) for path in inputs.dwi]),
            load_mask(inputs.mask),
            random_seed=inputs.random_seed,
            n_threads=inputs.num_threads,
        )
        out_dir = folder / "cones"
        save_cones(comparison, out_dir, {"RandomSeed": inputs.random_seed})
        cones = {name: out_dir / f"cone_{name}.nii.gz" for name in comparison.cones}
        return {"out_dir": out_dir, "table": out_dir / "deviation.tsv", **cones}


class ClusterSeeds(TrackStep):
    """Cluster seed voxels by where their streamlines go, without using any targets."""

    class input_spec(SeedInputs):
        clusters = traits.Dict(usedefault=True, desc="a ClusterSettings, as a dictionary")

    class output_spec(_FolderOutputs):
        dseg = existing_file("label image of the clusters, numbered from anterior to posterior")
        memberships = existing_file(
            "each seed voxel's membership of each possible cluster, as 4D in a box round the seeds"
        )
        picture = existing_file("picture of the seeds' matrix, before and after reordering")
        summary = traits.Dict(desc="the number of clusters, and the matrix's eigenvalues")

    def compute(self, folder: Path) -> dict[str, Any]:
        """Track and cluster, write the clusters' folder, and return its main files."""
        settings = validate(ClusterSettings, self.inputs.clusters, "ClusterSeeds")
        seeds = load_mask(self.inputs.seeds)
        clustering = track_and_cluster(
            self.orientations(), seeds, self.anatomy_to_scan(), settings, **self.tracking_options()
        )
        out_dir = folder / "clusters"
        save_clusters(clustering, out_dir)
        clusters = clustering.clusters
        # Both hemispheres need the same number of volumes, however many clusters each one has.
        n_unused = (settings.count or MAX_CLUSTERS) - clusters.memberships.shape[1]
        memberships = np.pad(clusters.memberships, [(0, 0), (0, n_unused)])
        return {
            "out_dir": out_dir,
            "dseg": out_dir / "dseg.nii.gz",
            "memberships": seeds.cropped(seeds.data).filled(memberships),
            "picture": out_dir / "matrix.png",
            "summary": clusters.summary(),
        }
