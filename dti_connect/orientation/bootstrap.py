"""The cone of uncertainty that repeated acquisitions show (Behrens 2004, section 4.3)."""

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

_SAME_DIRECTION = np.cos(np.radians(3))


def _repeated_volumes(gradients: Gradients, name: str) -> list[NDArray[np.intp]]:
    """The volumes of each distinct gradient."""
    alike = (np.abs(gradients.bvecs @ gradients.bvecs.T) > _SAME_DIRECTION) | gradients.unweighted
    alike &= gradients.shell_numbers == gradients.shell_numbers[:, None]
    first = alike.argmax(axis=1)
    groups = [np.flatnonzero(first == volume) for volume in np.unique(first)]
    if len(fewest := min(groups, key=len)) < 2:
        raise InputError(
            f"{name}: volume {fewest[0] + 1} has no repeat. The bootstrap needs each gradient, and "
            "b=0, at least twice. Give the files of all the repeats."
        )
    return groups


def read_repeats(files: Sequence[ScanFiles]) -> Scan:
    """Join files that lie on one grid, as they are."""
    grids, tables = zip(*(part.inspect() for part in files), strict=True)
    for n, part in enumerate(files):
        if not grids[n].matches(grids[0]):
            raise InputError(
                f"{part.dwi} and {files[0].dwi} lie on different grids. Register one to the other "
                "first."
            )
        if any(part.dwi.samefile(other.dwi) for other in files[:n]):
            raise InputError(f"{part.dwi} is given twice. A repeat must be another acquisition.")
    gradients = Gradients.joined([table[~table.derived] for table in tables])
    name = " with ".join(str(part.dwi) for part in files)
    require_fittable(gradients, name)
    _repeated_volumes(gradients, name)
    volumes = chain.from_iterable(map(read_measured_volumes, files))
    return Scan(stack_volumes(volumes, grids[0], len(gradients)), gradients)


class Repeats:
    """Random datasets that take one repeat of each gradient."""

    def __init__(self, gradients: Gradients, n_datasets: int, seed: int) -> None:
        self._groups = _repeated_volumes(gradients, "The scan")
        count = min(map(len, self._groups))
        slots = [(group, n) for group in self._groups for n in range(len(group) // count)]
        self.first = np.array([group[n] for group, n in slots])
        """The volumes of one acquisition."""
        rng = np.random.default_rng(seed)
        solvers = np.zeros((len(gradients), n_datasets, 6))
        for dataset in range(n_datasets):
            chosen = np.array([rng.choice(group) for group, _ in slots])
            np.add.at(
                solvers[:, dataset],
                chosen,
                np.linalg.pinv(design_matrix(gradients[chosen])).T[:, :6],
            )
        self._solvers = solvers.reshape(len(gradients), -1)

    def cones(self, signal: NDArray[np.floating]) -> NDArray[np.floating]:
        """The 95% cone, in degrees, of the tensor's direction in each of (voxels, volumes)."""
        logs = log_signal(signal)
        for group in self._groups:
            # Draws from n values vary less than a new value would, by (n - 1) / n.
            mean = logs[:, group].mean(axis=1, keepdims=True)
            logs[:, group] = mean + (logs[:, group] - mean) * np.sqrt(len(group) / (len(group) - 1))
        tensors = (logs @ self._solvers).reshape(len(signal), -1, 6)
        return summarise_directions(main_axes(tensors))["cone"]
