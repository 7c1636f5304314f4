"""``dti-connect cluster``: divide a seed region into clusters of similar connectivity."""

from argparse import Namespace

import numpy as np

from ..io.files import require_writable_folder
from ..orientation.storage import load_orientations
from ..parcellation.seed_clustering import track_and_cluster
from ..report.folders import save_clusters
from ..wording import counted
from .flags import read_settings
from .masks import MaskFiles, check_mask_header, warn_if_outside_brain
from .terminal import progress_bar, say


def run(arguments: Namespace) -> int:
    """Track from every seed voxel, cluster the voxels, and write the results."""
    settings = read_settings(arguments)
    require_writable_folder(arguments.out_dir)
    files = MaskFiles()
    seed_regions = files.read_regions(arguments.seeds)
    termination = files.read_regions(arguments.stop)
    exclusion = files.read_regions(arguments.avoid)
    files.require_not_empty(seed_regions)
    seeds = files.union(seed_regions)
    assert seeds is not None
    termination_mask = files.union(termination)
    exclusion_mask = files.union(exclusion)

    field = load_orientations(arguments.fit_dir, maps=False)
    for path, image in files.images.items():
        check_mask_header(path, image.grid, field.mask.grid)
    for region in (*termination, *exclusion):
        warn_if_outside_brain(region.path, files.images[region.path], field.mask)

    with progress_bar("Tracking") as progress:
        clustering = track_and_cluster(
            field,
            seeds,
            np.eye(4),  # the seeds are already in the scan's world space
            settings.clusters,
            settings.tracking,
            stop=termination_mask,
            avoid=exclusion_mask,
            random_seed=settings.random_seed,
            n_threads=arguments.nprocs,
            progress=progress,
        )
    save_clusters(clustering, arguments.out_dir, files.images)
    n_seeds = len(clustering.clusters.order)
    n_clusters = clustering.clusters.memberships.shape[1]
    say(
        f"Divided {counted(n_seeds, 'seed voxel')} into {counted(n_clusters, 'cluster')}. "
        f"The results are in {arguments.out_dir}"
    )
    return 0
