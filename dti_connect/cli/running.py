"""What both levels of the BIDS App do to run their graphs as the flags ask."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..dataset.ledger import Ledger
from ..dataset.run_records import RunRecord, new_run_name
from ..engines.schedulers import load_plugin_file
from ..errors import InputError
from ..io.config import read_run_record
from ..io.files import ensure_scratch_space
from ..io.locks import locked
from ..parallel import available_cpus, available_memory_gb
from ..settings import Settings
from .observer import TerminalObserver
from .terminal import progress_bar, say

if TYPE_CHECKING:
    from ..engines.base import Engine

_CHOICES = {
    "participant": ("participant_label", "session_label", "bids_filter_file", "derivatives"),
    "group": (
        "participant_label",
        "session_label",
        "masking.zones",
        "group_by",
        "exclude",
        "allow_mixed_settings",
    ),
}
"""The flags, other than settings, that decide what a run computes."""
_THREADS_OF_A_JOB = 4


def restore_choices(arguments: Namespace) -> None:
    """If --config is the record of a run, take from it each choice that no flag makes."""
    record = read_run_record(arguments.config)
    for name in _CHOICES[arguments.command] if record.get("Level") == arguments.command else ():
        if not getattr(arguments, name) and (value := record.get("Arguments", {}).get(name)):
            if name in ("derivatives", "bids_filter_file"):
                value = list(map(Path, value)) if isinstance(value, list) else Path(value)
            setattr(arguments, name, value)


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_plain, value))
    return str(value.absolute()) if isinstance(value, Path) else value


class Run:
    """One command's folders, resources and record."""

    def __init__(self, arguments: Namespace, settings: Settings) -> None:
        self._arguments, self._name = arguments, new_run_name()
        self.ledger = Ledger(arguments.out_dir.absolute())
        self.work_dir = Path(arguments.work_dir or arguments.out_dir / ".work").absolute()
        self.options = load_plugin_file(arguments.use_plugin, submitting=not arguments.dry_run)
        if arguments.engine == "pydra" and not find_spec("pydra"):
            raise InputError(
                "--engine pydra needs Pydra. Install it: pip install 'dti-connect[pydra]'."
            )
        if arguments.engine == "pydra" and self.options.plugin in ("SGE", "PBS", "SLURMGraph"):
            raise InputError(
                f"{arguments.use_plugin} asks for {self.options.plugin}, which only Nipype has. "
                "With Pydra, use the plugin SLURM or none."
            )
        usual = (
            available_cpus() if self.options.is_local else min(available_cpus(), _THREADS_OF_A_JOB)
        )
        usual = 1 if self.options.plugin == "Linear" else usual
        self.n_procs: int = arguments.nprocs or self.options.plugin_args.get("n_procs") or usual
        """All that a local run uses, or the most that one job asks for."""
        choices = {name: _plain(getattr(arguments, name)) for name in _CHOICES[arguments.command]}
        path = self.ledger.out_dir / f"logs/{self._name}.json"
        self.record = RunRecord(path, arguments.command, settings, choices, arguments.config)

    def say_what_differs(self) -> None:
        differences = self.record.differences()
        if differences == []:
            say("Settings, software and inputs are those of the recorded run.")
        for difference in differences or []:
            say(f"warning: unlike the recorded run: {difference}.")

    @contextmanager
    def holding(self, names: Sequence[str]) -> Iterator[None]:
        """Keep other runs off these participants' results and work files."""
        with ExitStack() as stack:
            for name in sorted(names):  # one order for all, so that two runs never deadlock

                def explain(name: str = name) -> None:
                    say(f"Waiting for another run that is working on {name}.", once=True)

                for path in (self.ledger.lock_of(name), self.work_dir / "locks" / name):
                    stack.enter_context(locked(path, explain))
            yield

    @contextmanager
    def engine(self) -> Iterator[tuple["Engine", TerminalObserver]]:
        from ..engines.base import logging_to
        from ..engines.nipype_plugins import NipypeEngine
        from ..engines.slurm_graph import SlurmGraphEngine

        kind: type[Engine] = (
            SlurmGraphEngine if self.options.plugin == "SLURMGraph" else NipypeEngine
        )
        if self._arguments.engine == "pydra":
            from ..engines.pydra_engine import PydraEngine

            kind = PydraEngine
        memory_gb = self._arguments.mem_gb or self.options.plugin_args.get("memory_gb")
        ensure_scratch_space(self.work_dir / "tmp")
        log = self.work_dir / f"logs/{self._name}.log"
        with progress_bar("Running") as show, logging_to(log):
            observer = TerminalObserver(show, clean_work=self._arguments.clean_work)
            yield (
                kind(
                    observer,
                    log,
                    self.options,
                    self.n_procs,
                    memory_gb or 0.9 * available_memory_gb(),
                ),
                observer,
            )
