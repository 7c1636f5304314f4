"""Write what `cluster`, `fascicles` and `cones` find, for those commands and their interfaces."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..anatomy.zones import default_color
from ..io.files import PathLike, result_folder, write_bytes
from ..io.nifti import save_image
from ..io.tables import write_table
from ..io.tractograms import save_streamlines
from ..orientation.comparison import ConeComparison
from ..orientation.field import OrientationField
from ..parcellation.clusters import Clusters, cluster_seeds, require_few_enough
from ..settings import ClusterSettings, TrackingSettings
from ..space.images import Affine, Image
from ..space.resampling import resample
from ..tracking.fascicles import SITE_KINDS, Fascicles
from ..tracking.matrices import connectivity_matrix
from .charts import census_chart, matrix_chart

FORMAT_VERSION = 1


def _stamped(kind: str, record: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "Format": f"dti-connect {kind}",
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        **record,
    }


def _front_to_back(clusters: Clusters, seeds: Image) -> Clusters:
    """Number the clusters by their place, so that the numbers are alike from scan to scan."""
    y, count = seeds.true_points()[:, 1], clusters.memberships.shape[1]
    sizes, sums = (np.bincount(clusters.labels, w, count + 1)[1:] for w in (None, y))
    order = np.argsort(-sums / np.maximum(sizes, 1), kind="stable")
    numbers = np.append(0, np.argsort(order) + 1).astype(np.int16)
    return replace(
        clusters, labels=numbers[clusters.labels], memberships=clusters.memberships[:, order]
    )


def cluster_into(
    folder: Path,
    field: OrientationField,
    seeds: Image,
    to_scan: Affine,
    wanted: ClusterSettings,
    settings: TrackingSettings,
    inputs: Iterable[PathLike] = (),
    **options: Any,
) -> Clusters:
    """Track, cluster and write. `options` go to `connectivity_matrix`."""
    from scipy import sparse

    require_few_enough(int(seeds.data.sum()))
    settings, in_scan = settings.changed(streamlines=wanted.streamlines), seeds.moved(to_scan)
    matrix = connectivity_matrix(field, in_scan, settings, cell_mm=wanted.cells, **options)
    clusters = _front_to_back(cluster_seeds(matrix, wanted), seeds)
    record = {
        "Settings": wanted.model_dump(exclude={"enabled"}),
        "Tracking": settings.model_dump(),
        "RandomSeed": options["random_seed"],
    }
    record = _stamped("clusters", record | clusters.summary())
    sizes = np.bincount(clusters.labels, minlength=clusters.memberships.shape[1] + 1)[1:]
    place = np.zeros(len(clusters.labels), np.int32)
    place[clusters.order] = np.arange(1, len(clusters.order) + 1)
    with result_folder(folder, "cluster.json", record, inputs) as staging:
        save_image(seeds.filled(clusters.labels), staging / "dseg.nii.gz")
        save_image(seeds.filled(clusters.fiedler), staging / "fiedler.nii.gz")
        save_image(seeds.filled(place), staging / "order.nii.gz")
        rows = [
            {"index": n + 1, "name": f"cluster{n + 1}", "color": default_color(n), "volume_mm3": v}
            for n, v in enumerate(sizes * seeds.grid.voxel_volume)
        ]
        write_table(staging / "dseg.tsv", rows)
        sparse.save_npz(staging / "matrix.npz", matrix, compressed=False)
        write_bytes(staging / "matrix.png", matrix_chart(clusters))
    return clusters


def save_fascicles(
    fascicles: Fascicles,
    like: Image,
    region: Image | None,
    census: Sequence[Mapping[str, Any]],
    folder: Path,
    record: Mapping[str, Any],
    inputs: Iterable[PathLike] = (),
) -> None:
    """Images go on the grid of `like`. `region` is the input of a propagation, if there is one."""
    images = {"sites": fascicles.sites(), "white_matter": fascicles.mask}
    if region:
        images["reached"], images["endings"] = fascicles.propagate(region)
    chains = fascicles.chains()
    record = _stamped(
        "fascicles", {**record, "Sites": fascicles.census(), "Fascicles": len(chains)}
    )
    with result_folder(folder, "fascicles.json", record, inputs) as staging:
        for name, image in images.items():
            save_image(resample(image, like.grid, order=0), staging / f"{name}.nii.gz")
        directions = fascicles.mask.filled(fascicles.directions).oriented_like(like.affine)
        save_image(directions, staging / "direction.nii.gz")
        save_streamlines(chains, like.grid, staging / "fascicles.tck")
        kinds = [{"index": n, "name": kind} for n, kind in enumerate(SITE_KINDS, 1)]
        write_table(staging / "sites.tsv", kinds)
        if census:
            write_table(staging / "census.tsv", census)
            write_bytes(staging / "census.png", census_chart(census))


def save_cones(
    found: ConeComparison, folder: Path, record: Mapping[str, Any], inputs: Iterable[PathLike] = ()
) -> None:
    with result_folder(folder, "cones.json", _stamped("cones", record), inputs) as staging:
        for prefix, images in (("cone", found.cones), ("deviation", found.deviations)):
            for name, image in images.items():
                save_image(image, staging / f"{prefix}_{name}.nii.gz")
        write_table(staging / "deviation.tsv", found.rows)
