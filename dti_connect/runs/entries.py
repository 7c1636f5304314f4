"""Python functions that run the two levels of the BIDS App from a script or a notebook."""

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
    """Run the participant level, which parcellates each diffusion scan of a BIDS dataset.

    This does the same as ``dti-connect BIDS_DIR OUT_DIR participant``, with the same locks, run
    record and reports. Results that are up to date are not computed again.

    Parameters
    ----------
    bids_dir : path
        The root folder of the BIDS dataset.
    out_dir : path
        The folder in which the derivatives and reports are written.
    settings : Settings, optional
        The settings of the analysis, if they are not the defaults.
    participants : sequence of str
        The labels of the participants to process, with or without ``sub-``. By default, all.
    derivatives : sequence of paths
        Folders that hold other tools' results to reuse.
    n_procs : int, optional
        The number of CPUs to use, or the most that one cluster job requests (``--nprocs``).
    plugin_file : path, optional
        A Nipype plugin file, for running the steps as cluster jobs (``--use-plugin``).
    progress : callable, optional
        A function that is called with the number of finished steps and the total number.

    Returns
    -------
    Outcome
        The scans that ``finished``, the ``failures`` (each a ``scan``, ``step`` and ``reason``)
        and the ``reports``. A scan that fails does not stop the others.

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

    def show_progress(n_done: int, n_steps: int, _running_steps: str) -> None:
        if progress:
            progress(n_done, n_steps)

    return ParticipantRun(request).compute(show_progress if progress else None)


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
    """Run the group level, which pools participant results into an atlas, tables and a report.

    This does the same as ``dti-connect BIDS_DIR OUT_DIR group``.

    Parameters
    ----------
    bids_dir : path
        The root folder of the BIDS dataset, from which participants.tsv is read.
    out_dir : path
        The folder that holds the participant level's results. The group's are written there too.
    settings : Settings, optional
        The settings of the analysis, if they are not the defaults.
    group_by : str, optional
        A column of participants.tsv. An extra atlas is built for each of its values.
    exclude : sequence of str
        Participants or scans to leave out.
    compare : str, optional
        The column whose effect is tested, as `compare_groups` describes.
    deviations : str, optional
        The column that says who the controls are, against whom each participant is tested.
    covariates : sequence of str
        The columns to adjust for. This and the next three apply to `compare` and `deviations`.
    categorical, continuous : sequence of str
        The columns that must be read as categories, and those that must be read as numbers.
    reference : str or sequence of str
        The group or visit that the others are compared with, if its name does not show it.
    measures : sequence of str
        The measures to test in every parcel, such as ``path_fa``. By default, most are tested.
    n_procs : int, optional
        The number of CPUs to use (``--nprocs``).

    Returns
    -------
    Outcome
        Its ``finished`` lists the scans that were pooled.

    Raises
    ------
    InputError
        If there are no results, or they were made with different settings.

    Examples
    --------
    >>> dc.run_group("bids", "out", exclude=["sub-02"]).finished
    ['sub-01_ses-1']
    """
    request = Request(
        Path(bids_dir),
        Path(out_dir),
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
