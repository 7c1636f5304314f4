"""The BIDS App's graph of one participant, for a user's own workflow."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from nipype import Workflow

from ..dataset.derivatives import check_output_folder, describe_dataset
from ..dataset.discovery import Selection, find_participants
from ..dataset.preflight import check_participants, check_study
from ..dataset.provenance import expected_results
from ..errors import DataWarning, InputError
from ..io.files import PathLike
from ..settings import Settings
from .participant import build_participant_wf


def init_participant_wf(
    *,
    bids_dir: PathLike,
    out_dir: PathLike,
    participant: str,
    settings: Settings | None = None,
    derivatives: Sequence[PathLike] = (),
    n_threads: int = 1,
) -> Workflow:
    """Take one participant's scans to parcels and a report in `out_dir`, as the command does.

    The workflow is named ``sub-<label>``, and needs no inputs. Unlike the command, it takes no
    lock, and leaves an earlier result in place until it has a new one.

    Outputs
    -------
    results, cluster_results
        Each scan's ``dseg.json`` in template space, for the atlas and reproducibility workflows;
        the second if the settings ask for clusters.
    brain, and left_seeds, left_targets and so on
        The anatomy, and the masking workflow's masks on it.
    dwi, grad, mask, fit_dir, transform, dseg, probseg, reach
        Of the first scan: it after correction, its fit, the transform that resamples it to the
        anatomy, and its parcels there. A bedpostx folder has none of the first four.
    """
    settings, root = settings or Settings(), Path(bids_dir).resolve()
    check_output_folder(out_dir, [root, *map(Path, derivatives)])
    check_study(settings)
    found = find_participants(root, Selection([participant], derivatives=derivatives), settings)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the steps give them
        ready, refused = check_participants(found, settings)
    if refused:
        raise InputError(refused[0][1])
    describe_dataset(out_dir)
    return build_participant_wf(
        participant=ready[0],
        out_dir=Path(out_dir),
        settings=settings,
        provenance=expected_results(ready[0], settings, root),
        threads_per_scan=n_threads,
        with_outputs=True,
    )
