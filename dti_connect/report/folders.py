"""Write the result folders of the commands `cluster`, `fascicles` and `cones`.

The Nipype interfaces of those commands write the same folders.
"""

from collections.abc import Iterable, Mapping, Sequence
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
from ..parcellation.seed_clustering import SeedClustering
from ..space.images import Image
from ..space.resampling import resample
from ..tracking.fascicles import SITE_KINDS, Fascicles
from .charts import census_chart, matrix_chart

FORMAT_VERSION = 1


def _with_format(kind: str, record: Mapping[str, Any]) -> dict[str, Any]:
    """Return a record, preceded by the name and version of its format and of the software."""
    return {
        "Format": f"dti-connect {kind}",
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        **record,
    }


def save_clusters(
    clustering: SeedClustering, folder: Path, inputs: Iterable[PathLike] = ()
) -> None:
    """Write the clusters, their connectivity matrix and its picture into a result folder."""
    from scipy import sparse

    clusters = clustering.clusters
    seeds = clustering.seeds
    record = {
        "Settings": clustering.settings.model_dump(exclude={"enabled"}),
        "Tracking": clustering.tracking.model_dump(),
        "RandomSeed": clustering.random_seed,
    }
    record = _with_format("clusters", record | clusters.summary())
    voxel_counts = np.bincount(clusters.labels, minlength=clusters.memberships.shape[1] + 1)[1:]
    rank = np.zeros(len(clusters.labels), np.int32)
    rank[clusters.order] = np.arange(1, len(clusters.order) + 1)
    with result_folder(folder, "cluster.json", record, inputs) as staging:
        save_image(seeds.filled(clusters.labels), staging / "dseg.nii.gz")
        save_image(seeds.filled(clusters.fiedler), staging / "fiedler.nii.gz")
        save_image(seeds.filled(rank), staging / "order.nii.gz")
        rows = [
            {
                "index": n + 1,
                "name": f"cluster{n + 1}",
                "color": default_color(n),
                "volume_mm3": volume,
            }
            for n, volume in enumerate(voxel_counts * seeds.grid.voxel_volume)
        ]
        write_table(staging / "dseg.tsv", rows)
        sparse.save_npz(staging / "matrix.npz", clustering.matrix, compressed=False)
        write_bytes(staging / "matrix.png", matrix_chart(clusters))


def save_fascicles(
    fascicles: Fascicles,
    like: Image,
    region: Image | None,
    census: Sequence[Mapping[str, Any]],
    folder: Path,
    record: Mapping[str, Any],
    inputs: Iterable[PathLike] = (),
) -> None:
    """Write the fascicles, their sites and their directions into a result folder.

    Images are saved on the grid of `like`. If there is a `region`, the white matter that is reached
    by propagating from it is saved too. `census` has the counts of sites for each regularisation
    weight, or is empty.
    """
    images = {"sites": fascicles.sites(), "white_matter": fascicles.mask}
    if region:
        reached, endings = fascicles.propagate(region)
        images |= {"reached": reached, "endings": endings}
    streamlines = fascicles.chains()
    record = _with_format(
        "fascicles", {**record, "Sites": fascicles.census(), "Fascicles": len(streamlines)}
    )
    with result_folder(folder, "fascicles.json", record, inputs) as staging:
        for name, image in images.items():
            save_image(resample(image, like.grid, order=0), staging / f"{name}.nii.gz")
        directions = fascicles.mask.filled(fascicles.directions).oriented_like(like.affine)
        save_image(directions, staging / "direction.nii.gz")
        save_streamlines(streamlines, like.grid, staging / "fascicles.tck")
        kinds = [{"index": n, "name": kind} for n, kind in enumerate(SITE_KINDS, 1)]
        write_table(staging / "sites.tsv", kinds)
        if census:
            write_table(staging / "census.tsv", census)
            write_bytes(staging / "census.png", census_chart(census))


def save_cones(
    comparison: ConeComparison,
    folder: Path,
    record: Mapping[str, Any],
    inputs: Iterable[PathLike] = (),
) -> None:
    """Write each method's cone of uncertainty, and the maps and table of their deviations."""
    with result_folder(folder, "cones.json", _with_format("cones", record), inputs) as staging:
        for prefix, images in (("cone", comparison.cones), ("deviation", comparison.deviations)):
            for name, image in images.items():
                save_image(image, staging / f"{prefix}_{name}.nii.gz")
        write_table(staging / "deviation.tsv", comparison.rows)
