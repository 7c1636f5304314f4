"""``dti-connect cluster``"""

from argparse import Namespace

import numpy as np

from ..io.files import require_writable_folder
from ..io.nifti import load_mask
from ..orientation.storage import load_field
from ..report.folders import cluster_into
from .flags import settings_of
from .terminal import progress_bar, say


def run(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    require_writable_folder(arguments.out_dir)
    seeds = load_mask(arguments.seeds, allow_empty=False)
    stop, avoid = (path and load_mask(path) for path in (arguments.stop, arguments.avoid))
    with progress_bar("Tracking") as progress:
        found = cluster_into(
            arguments.out_dir,
            load_field(arguments.fit_dir, maps=False),
            seeds,
            np.eye(4),
            settings.clusters,
            settings.tracking,
            filter(None, [arguments.seeds, arguments.stop, arguments.avoid]),
            stop=stop,
            avoid=avoid,
            random_seed=settings.random_seed,
            n_threads=arguments.nprocs,
            progress=progress,
        )
    count = found.memberships.shape[1]
    say(f"Divided {len(found.order):,} seeds into {count} cluster(s) in {arguments.out_dir}")
    return 0
