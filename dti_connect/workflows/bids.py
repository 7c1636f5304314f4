"""The BIDS App's graph of one participant, for a user's own workflow."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from nipype import Workflow

from ..derivatives.folder import check_output_folder, describe_dataset
from ..derivatives.provenance import expected_results
from ..errors import InputError
from ..inputs.discovery import Selection, find_participants
from ..inputs.preflight import check_participants, check_study
from ..io.config import anchored
from ..io.files import PathLike
from ..settings import Settings
from .context import Context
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

    Unlike `run_participants`, it takes no lock, leaves an earlier result in place until it has a
    new one, and only warns of a poor structural image.

    Parameters
    ----------
    bids_dir, out_dir, settings, derivatives
        As for `run_participants`.
    participant : str
        The label, with or without ``sub-``.
    n_threads : int
        For each scan.

    Returns
    -------
    nipype.Workflow
        It needs no inputs. ``results`` and ``cluster_results`` list each scan's ``dseg.json`` in
        template space, for `init_atlas_wf`. ``brain`` and the masks of `init_masking_wf` are the
        anatomy's. Of the first scan there are the corrected ``dwi``, ``grad`` and ``mask``,
        ``fit_dir``, the ``transform`` to the anatomy, and ``dseg``, ``probseg`` and ``reach``.

    Raises
    ------
    InputError
        If the participant is absent, or one of their scans cannot be used.

    Examples
    --------
    >>> init_participant_wf(bids_dir="bids", out_dir="out", participant="01").name
    'sub-01'
    """
    settings, root = anchored(settings or Settings()), Path(bids_dir).resolve()
    check_output_folder(out_dir, [root, *map(Path, derivatives)])
    check_study(settings)
    found = find_participants(root, Selection([participant], derivatives=derivatives), settings)
    ready, refused = check_participants(found, settings)
    if refused:
        raise InputError(refused[0][1])
    describe_dataset(out_dir)
    expected = expected_results(ready[0], settings, root)
    person = replace(ready[0], spares=())  # a graph cannot change its anatomy once it is built
    return build_participant_wf(Context(person, Path(out_dir), settings, expected, n_threads))
