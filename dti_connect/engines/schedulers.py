"""Plugin files, and what each scheduler is asked for."""

import math
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ..errors import InputError
from ..io.documents import read_document, validate
from ..io.files import PathLike
from ..io.text import read_text

_SLURM = "--nodes=1 --ntasks=1 --cpus-per-task={threads} --mem={mem_mb}M --time={time}"
_REQUESTS = {
    "SLURM": _SLURM,
    "SLURMGraph": _SLURM,
    "SGE": "-pe smp {threads} -l h_rss={mem_per_thread_mb}M -l h_rt={time}",
    "PBS": "-l select=1:ncpus={threads}:mem={mem_mb}mb -l walltime={time}",
}
_NUMBERS = ("n_procs", "max_jobs", "memory_gb", "job_finished_timeout")
_START_UP_MINUTES, _START_UP_GB = 5, 0.3
_SLOWEST_MACHINE = 3


class PluginFile(BaseModel):
    """Nipype's ``plugin`` and ``plugin_args``, as other BIDS Apps read them, and our requests."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    plugin: Literal["MultiProc", "Linear", "SLURM", "SLURMGraph", "SGE", "PBS"] = "MultiProc"
    plugin_args: dict[str, Any] = Field(default_factory=dict)
    request: str | None = None
    """The scheduler's flags for one job, if the usual ones do not suit the site."""
    margin: float = Field(default=1.5, ge=1, le=100)
    """Times the estimated memory and time."""

    @model_validator(mode="after")
    def _request_is_a_template(self) -> Self:
        try:
            self.flags(1, 1, 1)
        except (KeyError, IndexError, ValueError, AttributeError):
            raise ValueError(
                "request may hold only {threads}, {mem_mb}, {mem_per_thread_mb} and {time}."
            ) from None
        return self

    @model_validator(mode="after")
    def _arguments_are_usable(self) -> Self:
        for key, value in self.plugin_args.items():
            kinds = (int,) if key in ("n_procs", "max_jobs") else (int, float)
            if key in _NUMBERS and not (isinstance(value, kinds) and value > 0):
                raise ValueError(
                    f"plugin_args.{key} is {value!r}. Give a number above 0, unquoted."
                )
            if key in ("sbatch_args", "qsub_args"):
                try:
                    shlex.split(value + "")
                except (TypeError, ValueError):
                    raise ValueError(
                        f"plugin_args.{key} must be one text, with its quotes closed."
                    ) from None
        return self

    @property
    def is_local(self) -> bool:
        return self.plugin not in _REQUESTS

    @property
    def is_slurm(self) -> bool:
        return self.plugin.startswith("SLURM")

    def flags(self, threads: int, mem_gb: float, cpu_seconds: float) -> str:
        mem_mb = math.ceil(1024 * (self.margin * mem_gb + _START_UP_GB))
        minutes = _START_UP_MINUTES + _SLOWEST_MACHINE * cpu_seconds / threads / 60
        hours, minutes = divmod(math.ceil(self.margin * minutes), 60)
        return (self.request or _REQUESTS.get(self.plugin, "")).format(
            threads=threads,
            mem_mb=mem_mb,
            mem_per_thread_mb=math.ceil(mem_mb / threads),
            time=f"{hours:02d}:{minutes:02d}:00",
        )

    @property
    def slurm_header(self) -> str:
        """The start of a job's script: Nipype's ``template``, which is text or a file."""
        text = str(self.plugin_args.get("template", "#!/bin/bash"))
        return (read_text(text) if "\n" not in text and Path(text).is_file() else text).strip()

    def try_out(self, need: tuple[int, float, float]) -> None:
        flags = shlex.split(f"{self.plugin_args.get('sbatch_args', '')} {self.flags(*need)}")
        script = f"{self.slurm_header}\ntrue\n"
        done = subprocess.run(
            ["sbatch", "--test-only", *flags],
            input=script,
            capture_output=True,
            text=True,
            check=False,
        )
        if done.returncode:
            raise refusal(done.stderr)

    def cancel(self, jobs: Iterable[object]) -> None:
        if ids := list(map(str, jobs)):
            subprocess.run(
                ["scancel" if self.is_slurm else "qdel", *ids], capture_output=True, check=False
            )


def load_plugin_file(path: PathLike | None, *, submitting: bool = True) -> PluginFile:
    if path is None:
        return PluginFile()
    found = validate(PluginFile, read_document(Path(path)), path)
    command = "sbatch" if found.is_slurm else "qsub"
    if submitting and not found.is_local and not shutil.which(command):
        raise InputError(
            f"{path} asks for {found.plugin}, but {command} is not on the PATH. Run this on a node "
            "that can submit jobs, and outside any container."
        )
    return found


def refusal(output: str) -> InputError:
    """The scheduler's own words, from among Nipype's."""
    said = re.findall(r"^.*(?:error|Unable|qsub:).*$", output, re.MULTILINE) or [output]
    reason = " ".join(" ".join(dict.fromkeys(said)).split())
    return InputError(
        f"The scheduler refused a job ({reason}). Check the plugin file's arguments and --nprocs."
    )
