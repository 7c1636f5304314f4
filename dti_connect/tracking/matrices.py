"""Build sparse connectivity matrices, from each seed to each part of the brain.

The method is that of Behrens 2004, chapter 7. The FSL counterpart is probtrackx2's ``--omatrix2``.
A cell is the set of voxels that makes one column of a matrix.
"""

import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..kernels.tracker import Tracker
from ..orientation.field import OrientationField
from ..parallel import Progress, available_cpus, map_chunks, slices
from ..settings import TrackingSettings
from ..space.arguments import AnyImage, as_mask, as_optional_mask
from ..space.images import Grid, Image
from ..space.resampling import resample
from .probabilistic import prepare_tracker_inputs
from .regions import common_grid, merge_masks
from .seeds import Seeds, as_seeds, check_seeds_in_brain

if TYPE_CHECKING:
    from scipy import sparse

_STREAMLINES_PER_CHUNK = 20_000
_MOST_SEEDS_PER_CHUNK = 50


def count_by_cell(
    field: OrientationField,
    seeds: Seeds,
    cells: Image,
    settings: TrackingSettings,
    *,
    stop: Image | None = None,
    avoid: Image | None = None,
    waypoints: Sequence[Image] = (),
    lattice: Image | None = None,
    random_seed: int = 0,
    n_threads: int | None = None,
    progress: Progress | None = None,
) -> "sparse.csr_array":
    """Count the streamlines from each seed that pass through each cell of a label image.

    Parameters
    ----------
    field : OrientationField
        The sampled fibre orientations. All images are in its world space, on any grids.
    seeds : Seeds
        Where the streamlines start.
    cells : Image
        The column of the matrix to which each voxel belongs, from 1; or 0 for none.
    settings : TrackingSettings
        How the streamlines are drawn. They must be probabilistic.
    stop, avoid : Image, optional
        The termination mask and the exclusion mask.
    waypoints : sequence of Image
        The masks that a streamline must all pass through to be counted.
    lattice : Image, optional
        Cells are looked up on the finest grid among the masks and this image. By default, `cells`.
    random_seed : int
        The seed of the random number generator.
    n_threads : int, optional
        By default, all that are available. The result does not depend on it.
    progress : callable, optional
        Called with the number of chunks of seeds done and their total.

    Returns
    -------
    scipy.sparse.csr_array
        (seeds, cells) streamline counts.
    """
    from scipy import sparse

    if settings.deterministic:
        raise InputError(
            "A connectivity matrix needs probabilistic streamlines. Leave out --deterministic, or "
            "set tracking.deterministic to false."
        )
    check_seeds_in_brain(seeds, field.mask)
    masks = [lattice or cells, *waypoints, *filter(None, [stop, avoid])]
    grid = common_grid(masks, also_covering=[field.mask])
    regions = merge_masks(grid, [], waypoints, stop, avoid)
    inputs = prepare_tracker_inputs(field, regions, settings)
    column_numbers = resample(cells, Grid(regions.labels.shape, regions.affine), order=0).data
    this_thread = threading.local()
    per_seed = settings.streamlines

    def count_chunk(rows: slice) -> "sparse.csr_array":
        if not hasattr(this_thread, "tracker"):
            this_thread.tracker = Tracker(inputs, cells=column_numbers)
        counts = []
        for row in range(rows.start, rows.stop):
            this_thread.tracker.run(
                seeds.points[[row]],
                seeds.ids[[row]],
                per_seed=per_seed,
                skip=0,
                total=per_seed,
                seed=random_seed,
                jitter=seeds.voxel_edges if settings.jitter else None,
            )
            counts.append(this_thread.tracker.take_cells())
        return sparse.csr_array(np.array(counts, np.int64))

    seeds_per_chunk = int(np.clip(_STREAMLINES_PER_CHUNK // per_seed, 1, _MOST_SEEDS_PER_CHUNK))
    chunks = list(slices(len(seeds.points), seeds_per_chunk))
    blocks = []
    for block in map_chunks(count_chunk, chunks, n_threads or available_cpus()):
        blocks.append(block)
        if progress:
            progress(len(blocks), len(chunks))
    return sparse.vstack(blocks, format="csr")


def _number_cells(seeds: Image, field: OrientationField, cell_mm: float | None) -> Image:
    """Return a label image of cubes that cover the brain, or with no size, of the seed voxels."""
    if cell_mm is None:
        return seeds.filled(np.arange(1, seeds.data.sum() + 1, dtype=np.int32))
    brain = field.mask.canonical()
    coarse = brain.cropped(brain.data).grid.with_voxel_size(cell_mm)
    numbers = np.arange(1, np.prod(coarse.shape) + 1, dtype=np.int32)
    return Image(numbers.reshape(coarse.shape), coarse.affine)


def connectivity_matrix(
    field: OrientationField,
    seeds: AnyImage,
    settings: TrackingSettings | None = None,
    *,
    cell_mm: float | None = 5.0,
    stop: AnyImage | None = None,
    avoid: AnyImage | None = None,
    random_seed: int = 0,
    n_threads: int | None = None,
    progress: Progress | None = None,
) -> "sparse.csr_array":
    """Return the fraction of each seed's streamlines that pass through each part of the brain.

    The method is that of Behrens 2004, chapter 7.

    Parameters
    ----------
    field : OrientationField
        The sampled fibre orientations. All masks are in its world space, on any grids.
    seeds : Image or nibabel image
        The seed mask.
    settings : TrackingSettings, optional
        The number of streamlines, the step length, the curvature limit and so on.
    cell_mm : float or None
        The columns are cubes of this size in mm; with None, they are the seed voxels themselves.
    stop : Image or nibabel image, optional
        The termination mask. Each direction of a streamline ends where it enters this mask.
    avoid : Image or nibabel image, optional
        The exclusion mask. The direction of a streamline that enters it is discarded.
    random_seed : int
        The seed of the random number generator.
    n_threads : int, optional
        By default, all that are available. The result does not depend on it.
    progress : callable, optional
        Called with the work done and its total.

    Returns
    -------
    scipy.sparse.csr_array
        (seeds, cells) fractions from 0 to 1. The rows follow ``seeds.data[seeds.data != 0]``.

    Raises
    ------
    InputError
        If no seed lies inside the mask of the field, or the settings are deterministic.

    Examples
    --------
    >>> field = dc.load_orientations("fit")
    >>> seeds = dc.load_mask("seeds.nii.gz")
    >>> float(dc.connectivity_matrix(field, seeds, cell_mm=None).diagonal().min())
    1.0
    """
    seeds = as_mask(seeds, "seeds")
    stop = as_optional_mask(stop, "stop")
    avoid = as_optional_mask(avoid, "avoid")
    settings = settings or TrackingSettings()
    matrix = count_by_cell(
        field,
        as_seeds(seeds, field.mask),
        _number_cells(seeds, field, cell_mm),
        settings,
        stop=stop,
        avoid=avoid,
        lattice=seeds,
        random_seed=random_seed,
        n_threads=n_threads,
        progress=progress,
    )
    matrix.data = (matrix.data / settings.streamlines).astype(np.float32)
    return matrix
