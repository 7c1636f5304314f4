"""Read a fit's samples a few voxels at a time, without keeping the whole fit in memory."""

import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..parallel import slices

_SAMPLES_PER_CHUNK = 200_000  # few enough that a chunk's temporary arrays stay in the cache
_CHUNKS_PER_RELEASE = 50


def voxel_chunks(*arrays: NDArray[Any]) -> Iterator[slice]:
    """Yield slices that cover the voxels of (voxels, samples, fibres) arrays of one shape.

    The pages of a memory-mapped file count as the process's memory once they have been read, so
    they are given back as the loop goes on. They stay in the system's cache of files.
    """
    n_voxels, n_samples, n_fibres = arrays[0].shape
    chunk_size = max(1, _SAMPLES_PER_CHUNK // (n_samples * n_fibres))
    for number, rows in enumerate(slices(n_voxels, chunk_size), 1):
        yield rows
        if number % _CHUNKS_PER_RELEASE == 0 or rows.stop == n_voxels:
            for array in arrays:
                _release_pages(array)


def _release_pages(array: NDArray[Any]) -> None:
    # A mapping that can be written to might lose its changes.
    if isinstance(array, np.memmap) and array.mode == "r" and isinstance(array.base, mmap.mmap):
        array.base.madvise(mmap.MADV_DONTNEED)
