"""``dti-connect simulate``: write a simulated BIDS dataset whose true parcels are known."""

from argparse import Namespace

from ..io.documents import validate
from ..io.files import require_writable_folder
from ..simulate.cohort import TRUTH, CohortDesign, simulate_cohort
from .flags import setting_overrides
from .terminal import progress_bar, say


def run(arguments: Namespace) -> int:
    """Simulate the cohort that the flags describe."""
    design = validate(CohortDesign, setting_overrides(arguments), "The command line")
    folder = require_writable_folder(arguments.out_dir)
    with progress_bar("Simulating") as progress:
        simulate_cohort(folder, design, n_threads=arguments.nprocs, progress=progress)
    say(f"Simulated a cohort in {folder}; its true parcels are in {folder / TRUTH}")
    return 0
