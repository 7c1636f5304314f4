"""The two levels of the BIDS App, for a script or a notebook."""

from collections.abc import Sequence
from pathlib import Path

from ..io.files import PathLike
from ..parallel import Progress
from ..settings import Settings
from .group import GroupRun
from .participants import ParticipantRun
from .run import Outcome, Request


def run_participants(
    bids_dir: PathLike,
    out_dir: PathLike,
    settings: Settings | None = None,
    *,
    participants: Sequence[str] = (),
    derivatives: Sequence[PathLike] = (),
    n_procs: int | None = None,
    plugin_file: PathLike | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Bring each scan's parcels up to date, with the command's locks, records and reports.

    Parameters
    ----------
    bids_dir, out_dir : path
    settings : Settings, optional
    participants : sequence of str
        Labels, with or without ``sub-``. By default, all.
    derivatives : sequence of paths
        Other tools' results to reuse.
    n_procs, plugin_file : optional
        As ``--nprocs`` and ``--use-plugin``.
    progress : callable, optional
        Called with the steps done and their total.

    Returns
    -------
    Outcome
        The scans that ``finished``, the ``failures`` (each a ``scan``, ``step`` and ``reason``)
        and the ``reports``. A scan that fails stops no other.

    Raises
    ------
    InputError
        If the dataset, the output folder or the settings cannot be used at all.

    Examples
    --------
    >>> dc.run_participants("bids", "out", dc.load_settings("study.toml")).finished
    ['sub-01_ses-1', 'sub-02_ses-1']
    """
    request = Request(
        Path(bids_dir),
        Path(out_dir),
        settings,
        participant_label=participants,
        derivatives=list(map(Path, derivatives)),
        nprocs=n_procs,
        use_plugin=plugin_file,
    )
    show = (lambda done, total, _: progress(done, total)) if progress else None
    return ParticipantRun(request).compute(show)


def run_group(
    bids_dir: PathLike,
    out_dir: PathLike,
    settings: Settings | None = None,
    *,
    group_by: str | None = None,
    exclude: Sequence[str] = (),
    compare: str | None = None,
    deviations: str | None = None,
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
    continuous: Sequence[str] = (),
    reference: str | Sequence[str] = (),
    measures: Sequence[str] = (),
    n_procs: int | None = None,
) -> Outcome:
    """Pool the results in `out_dir` into an atlas, tables and a report.

    Parameters
    ----------
    bids_dir, out_dir, settings, n_procs
        As for `run_participants`.
    group_by : str, optional
        A column of participants.tsv: each of its values gets an atlas too.
    exclude : sequence of str
        Participants or scans to leave out.
    compare : str, optional
        The column whose effect is tested, as `compare_groups` describes.
    deviations : str, optional
        The column that says who the controls are, against whom each participant is tested.
    covariates, categorical, continuous, reference : optional
        As for `compare_groups`. They apply to both kinds of test.
    measures : sequence of str
        The measures to test in every parcel, such as ``path_fa``. By default, most are tested.

    Returns
    -------
    Outcome
        ``finished`` has the scans that were pooled.

    Raises
    ------
    InputError
        If there are no results, or they were made with different settings.

    Examples
    --------
    >>> dc.run_group("bids", "out", exclude=["sub-02"]).finished
    ['sub-01_ses-1']
    """
    folders = Path(bids_dir), Path(out_dir)
    request = Request(
        *folders,
        settings,
        group_by=group_by,
        exclude=exclude,
        compare=compare,
        deviations=deviations,
        covariates=covariates,
        categorical=categorical,
        continuous=continuous,
        reference=[reference] if isinstance(reference, str) else reference,
        measures=measures,
        nprocs=n_procs,
    )
    return GroupRun(request).compute()
