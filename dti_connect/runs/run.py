"""What both levels share: the request, the folders, the locks, the engine and the record."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..derivatives.folder import check_output_folder
from ..derivatives.ledger import Failure, Ledger
from ..derivatives.run_records import RunRecord, new_run_name
from ..engines.jobs import Workers
from ..engines.schedulers import load_plugin_file
from ..errors import InputError, warn
from ..io.config import anchored, read_run_record
from ..io.files import PathLike, ensure_scratch_space
from ..io.locks import locked
from ..parallel import available_cpus, available_memory_gb
from ..settings import Settings

if TYPE_CHECKING:
    from ..engines.base import Engine
    from .monitor import Monitor

logger = logging.getLogger("dti_connect")

Show = Callable[[int, int, str], None]
"""Called with the steps done, their total, and a note on those that are running."""

_THREADS_OF_A_JOB = 4
_RECORDED_AS = {"zones": "masking.zones"}


@dataclass(frozen=True)
class Request:
    """What a user asks for, by the names of the flags."""

    bids_dir: Path
    out_dir: Path
    settings: Settings | None = None
    config: str | None = None
    """If this is the record of a run, it makes each choice that is left open here."""
    participant_label: Sequence[str] = ()
    session_label: Sequence[str] = ()
    bids_filter_file: PathLike | None = None
    derivatives: Sequence[PathLike] = ()
    zones: str | None = None
    group_by: str | None = None
    exclude: Sequence[str] = ()
    compare: str | None = None
    deviations: str | None = None
    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    continuous: Sequence[str] = ()
    reference: Sequence[str] = ()
    measures: Sequence[str] = ()
    allow_mixed_settings: bool = False
    nprocs: int | None = None
    mem_gb: float | None = None
    work_dir: PathLike | None = None
    clean_work: bool = False
    engine: str = "nipype"
    use_plugin: PathLike | None = None
    dry_run: bool = False


@dataclass(frozen=True)
class Outcome:
    finished: list[str]
    """The names of the scans that have a current result, or that were pooled."""
    failures: list[Failure]
    reports: list[Path]


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return str(value.absolute()) if isinstance(value, Path) else value


def _explain_wait(lock: Path) -> None:
    logger.info("Waiting for another run that holds %s.", lock.name)


class Run:
    level: str
    choices: Sequence[str]
    """The fields of the request, other than settings, that decide what this level computes."""

    def __init__(self, request: Request) -> None:
        keys = {name: _RECORDED_AS.get(name, name) for name in self.choices}
        if (earlier := read_run_record(request.config)).get("Level") == self.level:
            for name, key in keys.items():
                if not getattr(request, name) and (value := earlier["Arguments"].get(key)):
                    request = replace(request, **{name: value})
        self.request, self.settings = request, anchored(request.settings or Settings())
        self.ledger, self._name = Ledger(request.out_dir.absolute()), new_run_name()
        self.work_dir = Path(request.work_dir or request.out_dir / ".work").absolute()
        self.options = load_plugin_file(request.use_plugin, submitting=not request.dry_run)
        self._check_engine()
        for folder in (request.out_dir, self.work_dir):
            check_output_folder(folder, [request.bids_dir, *map(Path, request.derivatives)])
        self.n_procs: int = request.nprocs or self._usual_procs()
        """All that a local run uses, or the most that one job asks for."""
        chosen = {key: _plain(getattr(request, name)) for name, key in keys.items()}
        path = self.ledger.out_dir / f"logs/{self._name}.json"
        self.record = RunRecord(path, self.level, self.settings, chosen, earlier)

    def _check_engine(self) -> None:
        if self.request.engine == "pydra" and not find_spec("pydra"):
            raise InputError(
                "--engine pydra needs Pydra. Install it: pip install 'dti-connect[pydra]'."
            )
        if self.request.engine == "pydra" and self.options.plugin == "SLURMGraph":
            raise InputError(
                f"{self.request.use_plugin} asks for SLURMGraph, which only Nipype has. With "
                "Pydra, use the plugin SLURM."
            )

    def _usual_procs(self) -> int:
        if asked := self.options.plugin_args.get("n_procs"):
            return int(asked)
        if self.options.is_local:
            return 1 if self.options.plugin == "Linear" else available_cpus()
        return min(available_cpus(), _THREADS_OF_A_JOB)

    def write_record(self, checksums: dict[str, str]) -> None:
        """Record the run, and say how it differs from any that it repeats."""
        differences = self.record.write(checksums)
        if differences == []:
            logger.info("Settings, software and inputs are those of the recorded run.")
        for difference in differences or []:
            warn(f"unlike the recorded run: {difference}.")

    @contextmanager
    def holding(self, names: Sequence[str]) -> Iterator[None]:
        """Keep other runs off these participants' results and work files."""
        # One order for all, so that two runs never deadlock.
        paths = [
            p for n in sorted(names) for p in (self.ledger.lock_of(n), self.work_dir / "locks" / n)
        ]
        with locked(*paths, on_waiting=_explain_wait):
            yield

    @contextmanager
    def engine(self, show: Show | None) -> Iterator[tuple["Engine", "Monitor"]]:
        ensure_scratch_space(self.work_dir / "tmp")
        workers, log = Workers(self.n_procs), self.work_dir / f"logs/{self._name}.log"
        try:
            if self.options.is_local:
                workers.warm_up()
            from ..engines.base import logging_to
            from .monitor import Monitor

            asked_gb = self.request.mem_gb or self.options.plugin_args.get("memory_gb")
            limits = self.n_procs, asked_gb or 0.9 * available_memory_gb()
            monitor = Monitor(show, clean_work=self.request.clean_work)
            kind = self._kind_of_engine()
            with logging_to(log), kind(monitor, log, self.options, *limits, workers) as engine:
                yield engine, monitor
        finally:
            workers.kill()

    def _kind_of_engine(self) -> type["Engine"]:
        from ..engines.nipype_engine import NipypeEngine
        from ..engines.slurm_graph import SlurmGraphEngine

        if self.request.engine == "pydra":
            from ..engines.pydra_engine import PydraEngine

            return PydraEngine
        return SlurmGraphEngine if self.options.plugin == "SLURMGraph" else NipypeEngine
