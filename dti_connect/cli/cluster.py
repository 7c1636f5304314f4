"""``dti-connect cluster``"""

from argparse import Namespace

from ..io.config import load_settings
from ..io.files import require_writable_folder
from ..io.nifti import load_mask
from ..orientation.storage import load_field
from ..parcellation.clusters import cluster_seeds, require_few_enough
from ..report.folders import front_to_back, save_clusters
from ..tracking.matrices import connectivity_matrix
from .flags import overrides
from .terminal import progress_bar, say


def run(arguments: Namespace) -> int:
    settings = load_settings(arguments.config, overrides(arguments))
    require_writable_folder(arguments.out_dir)
    seeds = load_mask(arguments.seeds, allow_empty=False)
    require_few_enough(int(seeds.data.sum()))
    stop, avoid = (path and load_mask(path) for path in (arguments.stop, arguments.avoid))
    tracking = settings.tracking.model_copy(update={"streamlines": settings.clusters.streamlines})
    with progress_bar("Tracking") as progress:
        matrix = connectivity_matrix(
            load_field(arguments.fit_dir, maps=False),
            seeds,
            tracking,
            cell_mm=settings.clusters.cells,
            stop=stop,
            avoid=avoid,
            random_seed=settings.random_seed,
            n_threads=arguments.nprocs,
            progress=progress,
        )
    found = front_to_back(cluster_seeds(matrix, settings.clusters), seeds)
    record = {
        "Settings": settings.clusters.model_dump(exclude={"enabled"}),
        "Tracking": tracking.model_dump(),
        "RandomSeed": settings.random_seed,
    }
    inputs = filter(None, [arguments.seeds, arguments.stop, arguments.avoid])
    save_clusters(found, matrix, seeds, arguments.out_dir, record, inputs)
    count = found.memberships.shape[1]
    say(f"Divided {len(found.order):,} seeds into {count} cluster(s) in {arguments.out_dir}")
    return 0
