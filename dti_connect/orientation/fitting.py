"""Fit a model to every voxel of a mask, on threads."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ..errors import InputError, warn
from ..io.scans import Scan, require_fittable
from ..kernels.dispatch import simd_level
from ..kernels.packing import pack_directions
from ..parallel import Progress, available_cpus, map_chunks, slices
from ..settings import FitSettings
from ..space.images import Image
from ..space.resampling import resample
from .cones import summarise_fibres
from .draws import Draws
from .field import OrientationField
from .models import choose_model, work_per_voxel
from .sticks import draw_sticks
from .tensor_posterior import draw_tensors

_CHUNK_SECONDS = 0.08
_WIDEST_VECTOR = 16
_CALIBRATION_VOXELS = 20_000

_Draw = Callable[[NDArray[np.float32], NDArray[np.int64]], Draws]
"""From the signal and the ids of some voxels."""


def usable_voxels(scan: Scan, mask: Image) -> Image:
    """The mask on the scan's grid, less voxels that hold no signal or are not finite."""
    inside = resample(mask.with_data(mask.data != 0), scan.image.grid, order=0).data
    data = scan.image.data
    highest = data.max(axis=3)
    finite = np.isfinite(highest) & np.isfinite(data.min(axis=3))
    if n_broken := np.count_nonzero(inside & ~finite):
        warn(f"{n_broken:,} voxels of the mask hold NaN or infinite values, and are left out.")
    usable = inside & finite & (highest > 0)
    if not usable.any():
        raise InputError(
            "The mask covers no voxel of the scan that holds a signal. Check that it is not "
            "empty, and that it lies over the scan in a viewer."
        )
    return Image(usable, scan.image.affine)


def _regularised(
    scan: Scan, mask: Image, alpha: float, white_matter: Image | None
) -> tuple[_Draw, dict[str, Any]]:
    from .regularisation import TensorImage, regularise

    whole = TensorImage.fit(scan, mask)
    white = whole.in_white_matter(white_matter)
    inside, directions = white.mask.data[whole.mask.data], whole.tensors.eigenvectors[:, 0].copy()
    directions[inside], energies = regularise(white, alpha)
    ids, fa = whole.mask.voxel_ids(), whole.tensors.fractional_anisotropy

    def look_up(_: NDArray[np.float32], voxel_ids: NDArray[np.int64]) -> Draws:
        rows = np.searchsorted(ids, voxel_ids)
        maps = {"fa": fa[rows], "white_matter": inside[rows].astype(float)}
        return Draws(directions[rows, None, None], np.ones((len(rows), 1, 1)), maps)

    return look_up, {"Energies": [round(energy, 3) for energy in energies]}


def _prepare(
    scan: Scan, mask: Image, settings: FitSettings, seed: int, white_matter: Image | None
) -> tuple[_Draw, dict[str, Any]]:
    """Do what a model needs the whole scan for, and say what came of it."""
    if settings.model == "regularised":
        return _regularised(scan, mask, settings.alpha, white_matter)
    if settings.model == "pico":
        from .pico import Pico

        voxels = np.argwhere(mask.canonical().data)
        voxels = voxels[:: len(voxels) // _CALIBRATION_VOXELS + 1]
        pico = Pico(scan.image.canonical().data[tuple(voxels.T)], scan.gradients, settings, seed)
        return pico.draw, pico.describe()
    draw = draw_tensors if settings.model == "tensor" else draw_sticks
    return partial(draw, gradients=scan.gradients, settings=settings, seed=seed), {}


def fit_orientations(
    scan: Scan,
    mask: Image,
    settings: FitSettings | None = None,
    *,
    white_matter: Image | None = None,
    random_seed: int = 0,
    n_threads: int | None = None,
    progress: Progress | None = None,
) -> OrientationField:
    """Sample the fibre directions in each voxel of `mask`.

    Parameters
    ----------
    scan : Scan
    mask : Image
        On any grid, in the scan's world space.
    white_matter : Image, optional
        Where the model ``regularised`` acts. By default, where FA exceeds 0.25.
    n_threads : int, optional
        By default, all that are available. The result does not depend on it.
    progress : callable, optional
        Called with the voxels done and their total.
    settings : FitSettings, optional
    random_seed : int

    Returns
    -------
    OrientationField
        Its ``mask``, and ``map(name)`` for each name in ``maps``.

    Raises
    ------
    InputError
        If the gradients determine no direction, or the mask covers no signal.

    Examples
    --------
    >>> scan, mask = dc.load_scan("dwi.nii.gz"), dc.load_mask("mask.nii.gz")
    >>> dc.fit_orientations(scan, mask).map("direction1").data.shape[3]
    3
    """
    require_fittable(scan.gradients, "The scan")
    settings = choose_model(settings or FitSettings(), scan.gradients)
    mask = usable_voxels(scan, mask)
    voxels, voxel_ids = np.argwhere(mask.data), mask.voxel_ids()
    shape = (len(voxels), settings.samples, settings.fibres or 1)
    directions, fractions = np.empty(shape, np.uint32), np.empty(shape, np.float16)
    with threadpool_limits(1):
        draw, findings = _prepare(scan, mask, settings, random_seed, white_matter)

    def fit_chunk(rows: slice) -> tuple[slice, dict[str, NDArray[np.floating]]]:
        signal = scan.image.data[tuple(voxels[rows].T)].astype(np.float32, copy=False)
        draws = draw(signal, voxel_ids[rows])
        directions[rows], fractions[rows] = pack_directions(draws.directions), draws.fractions
        return rows, draws.maps | summarise_fibres(draws.directions, draws.fractions)

    vectors = _CHUNK_SECONDS / work_per_voxel(scan.gradients, settings) / _WIDEST_VECTOR
    chunks = slices(len(voxels), _WIDEST_VECTOR * int(np.clip(vectors, 1, 64)))
    maps: dict[str, NDArray[np.float32]] = {}
    with threadpool_limits(1):
        for rows, summaries in map_chunks(fit_chunk, chunks, n_threads or available_cpus()):
            for name, values in summaries.items():
                if name not in maps:
                    maps[name] = np.empty((len(voxels), *values.shape[1:]), np.float32)
                maps[name][rows] = values
            if progress:
                progress(rows.stop, len(voxels))

    description = {
        "Settings": settings.model_dump(),
        "RandomSeed": random_seed,
        "Directions": scan.gradients.n_directions,
        "Shells": [round(b) for b in scan.gradients.shells],
        "SIMD": simd_level(),
        **findings,
    }
    if settings.model == "regularised":  # one direction says nothing of its uncertainty
        del maps["cone1"]
    return OrientationField(mask, directions, fractions, maps, description)
