"""Clients for Slurm, Grid Engine and PBS, which submit, query and cancel all cluster jobs."""

from .client import Scheduler
from .grid_engine import GridEngine
from .pbs import Pbs
from .plugin_files import PluginFile, load_plugin_file
from .slurm import Slurm

__all__ = ["PluginFile", "load_plugin_file", "scheduler_of"]


def scheduler_of(plugin_file: PluginFile) -> Scheduler:
    """Return a client for the scheduler that a plugin file names."""
    if plugin_file.plugin == "SGE":
        return GridEngine(plugin_file)
    if plugin_file.plugin == "PBS":
        return Pbs(plugin_file)
    return Slurm(plugin_file)
