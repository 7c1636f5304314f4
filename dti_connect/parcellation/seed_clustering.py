"""Track from a seed mask with no targets, and cluster its voxels by where they connect."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..orientation.field import OrientationField
from ..settings import ClusterSettings, TrackingSettings
from ..space.images import Affine, Image
from ..tracking.matrices import connectivity_matrix
from .clusters import Clusters, cluster_seeds, require_few_enough


@dataclass(frozen=True, eq=False)
class SeedClustering:
    """The clusters of a seed mask, with the matrix and the settings that they were made from."""

    clusters: Clusters
    seeds: Image
    matrix: Any
    """The sparse connectivity matrix, with a row for each seed voxel."""
    settings: ClusterSettings
    tracking: TrackingSettings
    random_seed: int


def _number_front_to_back(clusters: Clusters, seeds: Image) -> Clusters:
    """Renumber the clusters from anterior to posterior, so that numbers agree between scans."""
    y = seeds.true_points()[:, 1]
    n_clusters = clusters.memberships.shape[1]
    sizes = np.bincount(clusters.labels, minlength=n_clusters + 1)[1:]
    sums_of_y = np.bincount(clusters.labels, weights=y, minlength=n_clusters + 1)[1:]
    order = np.argsort(-sums_of_y / np.maximum(sizes, 1), kind="stable")
    new_labels = np.append(0, np.argsort(order) + 1).astype(np.int16)
    return replace(
        clusters, labels=new_labels[clusters.labels], memberships=clusters.memberships[:, order]
    )


def track_and_cluster(
    field: OrientationField,
    seeds: Image,
    to_scan: Affine,
    clustering: ClusterSettings,
    settings: TrackingSettings,
    **options: Any,
) -> SeedClustering:
    """Track from every seed voxel, and cluster the voxels (Behrens 2004, chapter 7).

    Parameters
    ----------
    field : OrientationField
        The fibre orientations of the diffusion scan.
    seeds : Image
        The seed mask.
    to_scan : (4, 4) array
        Maps world points (mm) of the seed mask to those of the diffusion scan.
    clustering : ClusterSettings
    settings : TrackingSettings
        Its number of streamlines is replaced by that of `clustering`.
    **options
        Passed to `connectivity_matrix`. They must include ``random_seed``.

    Returns
    -------
    SeedClustering
        The clusters are numbered from anterior to posterior.
    """
    require_few_enough(int(seeds.data.sum()))
    tracking = settings.changed(streamlines=clustering.streamlines)
    in_scan = seeds.moved(to_scan)
    matrix = connectivity_matrix(field, in_scan, tracking, cell_mm=clustering.cells, **options)
    clusters = _number_front_to_back(cluster_seeds(matrix, clustering), seeds)
    return SeedClustering(clusters, seeds, matrix, clustering, tracking, options["random_seed"])
