"""Wrap the interface of a Nipype node as a Pydra task."""

import pickle
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterface, isdefined
from pydra.compose import python
from pydra.engine.job import Job

from ..interfaces.base import files_in


class InterfaceCall:
    """A Nipype interface with its inputs set, which Pydra caches by the hash that Nipype uses."""

    def __init__(self, name: str, interface: BaseInterface) -> None:
        self.name = name
        self.interface = interface
        self._digest: str = interface.inputs.get_hashval("timestamp")[1]

    def __bytes_repr__(self, _: Any) -> Iterator[bytes]:
        """Yield the bytes from which Pydra computes this object's hash."""
        yield f"{self.name}:{self._digest}".encode()


def run_step(call: InterfaceCall) -> dict:
    """Run a Nipype interface in the current folder, and return its defined outputs by name."""
    outputs = call.interface.run(cwd=str(Path.cwd())).outputs.get()
    return {name: value for name, value in outputs.items() if isdefined(value)}


RunStep: Any = python.define(run_step, outputs=["values"])


def cached_outputs(job: Job) -> dict[str, Any] | None:
    """Return a Pydra job's cached outputs, or None if it has not succeeded or has lost a file."""
    job._errored = False  # Pydra would remember an earlier run's failure
    result = job.result()
    job._errored = False
    if result is None or result.errored or result.outputs is None:
        return None
    values = result.outputs.values
    files = files_in([value for name, value in values.items() if name != "warnings"])
    if all(path.exists() for path in files if path.is_relative_to(job.cache_dir)):
        return dict(values)
    return None


def run_pickled_job(pickled: bytes) -> list[str]:
    """Run a pickled Pydra job, or reuse its cached result, and return the step's warnings."""
    job: Job = pickle.loads(pickled)
    # The caller holds this step's lock, so any of Pydra's lock files was left by a killed run.
    for lock in job.cache_root.glob(f"{job.checksum}*.lock"):
        lock.unlink()
    values = None if job.task.call.interface.always_run else cached_outputs(job)
    if values is None:
        shutil.rmtree(job.cache_dir, ignore_errors=True)
        values = job.run().outputs.values
    return list(values.get("warnings", []))
