"""Estimate the cone of uncertainty by bootstrapping repeated acquisitions.

The method is that of Behrens 2004, section 4.3.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ..diffusion.tensor import design_matrix, log_signal
from ..errors import InputError
from ..io.gradients import Gradients
from ..io.nifti import stack_volumes
from ..io.scans import Scan, ScanFiles, read_measured_volumes, require_fittable
from ..kernels.tensors import main_axes
from .cones import summarise_directions

_SAME_DIRECTION_COSINE = np.cos(np.radians(3))


def _repeated_volumes(gradients: Gradients, name: str) -> list[NDArray[np.intp]]:
    """Return the volume indices of each distinct gradient, or raise if one is not repeated."""
    parallel = np.abs(gradients.bvecs @ gradients.bvecs.T) > _SAME_DIRECTION_COSINE
    same_gradient = parallel | gradients.unweighted
    same_gradient &= gradients.shell_numbers == gradients.shell_numbers[:, None]
    first_match = same_gradient.argmax(axis=1)
    groups = [np.flatnonzero(first_match == volume) for volume in np.unique(first_match)]
    smallest_group = min(groups, key=len)
    if len(smallest_group) < 2:
        raise InputError(
            f"{name}: volume {smallest_group[0] + 1} has no repeat. The bootstrap needs each "
            "gradient, and b=0, at least twice. Give the files of all the repeats."
        )
    return groups


def read_repeats(files: Sequence[ScanFiles]) -> Scan:
    """Concatenate repeated acquisitions into one scan, without correcting for motion.

    Parameters
    ----------
    files : sequence of ScanFiles
        Different acquisitions on one grid. Together they hold each gradient at least twice.

    Returns
    -------
    Scan
        The measured volumes of all the files, in order. Derived volumes are left out.
    """
    grids, tables = zip(*(acquisition.inspect() for acquisition in files), strict=True)
    for n, acquisition in enumerate(files):
        if not grids[n].matches(grids[0]):
            raise InputError(
                f"{acquisition.dwi} and {files[0].dwi} lie on different grids. Register one to "
                "the other first."
            )
        if any(acquisition.dwi.samefile(other.dwi) for other in files[:n]):
            raise InputError(
                f"{acquisition.dwi} is given twice. A repeat must be another acquisition."
            )
    gradients = Gradients.joined([table[~table.derived] for table in tables])
    name = " with ".join(str(acquisition.dwi) for acquisition in files)
    require_fittable(gradients, name)
    _repeated_volumes(gradients, name)
    volumes = chain.from_iterable(map(read_measured_volumes, files))
    return Scan(stack_volumes(volumes, grids[0], len(gradients)), gradients)


class Repeats:
    """Bootstrap datasets, each of which takes every gradient from a randomly chosen repeat."""

    def __init__(self, gradients: Gradients, n_datasets: int, seed: int) -> None:
        self._groups = _repeated_volumes(gradients, "The scan")
        n_repeats = min(map(len, self._groups))
        # A slot is a volume of one acquisition. A gradient that each acquisition holds several
        # times, such as b=0, has several slots.
        slots = [(group, n) for group in self._groups for n in range(len(group) // n_repeats)]
        self.first_acquisition = np.array([group[n] for group, n in slots])
        """The indices of the volumes that make up the first repeat."""

        # The tensor fit is linear in the log signal, so one matrix fits all the datasets at once.
        rng = np.random.default_rng(seed)
        solvers = np.zeros((len(gradients), n_datasets, 6))
        for dataset in range(n_datasets):
            chosen = np.array([rng.choice(group) for group, _ in slots])
            solver = np.linalg.pinv(design_matrix(gradients[chosen])).T[:, :6]
            np.add.at(solvers[:, dataset], chosen, solver)
        self._solvers = solvers.reshape(len(gradients), -1)

    def cones(self, signal: NDArray[np.floating]) -> NDArray[np.floating]:
        """Return each voxel's 95% cone of the principal direction, in degrees.

        `signal` is (voxels, volumes), and holds all the repeats.
        """
        logs = log_signal(signal)
        for group in self._groups:
            # Draws from n values vary less than a new value would, by (n - 1) / n.
            mean = logs[:, group].mean(axis=1, keepdims=True)
            logs[:, group] = mean + (logs[:, group] - mean) * np.sqrt(len(group) / (len(group) - 1))
        tensors = (logs @ self._solvers).reshape(len(signal), -1, 6)
        return summarise_directions(main_axes(tensors))["cone"]
