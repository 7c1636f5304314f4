"""Run a workflow as the flags ask."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..parallel import available_cpus, available_memory_gb
from .observer import TerminalObserver
from .terminal import progress_bar


def work_dir_of(arguments: Namespace) -> Path:
    return Path(arguments.work_dir or arguments.out_dir / ".work")


def run_graphs(name: str, graphs: Sequence[Any], arguments: Namespace) -> TerminalObserver:
    from nipype import Workflow

    from ..engines.nipype_engine import run_workflow

    workflow = Workflow(name)
    workflow.add_nodes(graphs)
    with progress_bar("Running") as show:
        observer = TerminalObserver(show)
        run_workflow(
            workflow,
            work_dir_of(arguments),
            observer,
            n_procs=arguments.nprocs or available_cpus(),
            memory_gb=arguments.mem_gb or 0.9 * available_memory_gb(),
        )
    return observer
