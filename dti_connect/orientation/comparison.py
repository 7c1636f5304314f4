"""Set the cones of the tensor, the stick and the bootstrap side by side, as the thesis does."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ..diffusion.tensor import fit_tensors
from ..io.scans import Scan, require_fittable
from ..parallel import Progress, available_cpus, map_chunks, slices
from ..settings import FitSettings
from ..space.images import Image
from .bootstrap import Repeats
from .cones import summarise_directions
from .fitting import usable_voxels
from .sticks import draw_sticks
from .tensor_posterior import draw_tensors

_CHAIN = FitSettings(fibres=1, diffusivity="single", burn_in=500, samples=1000, thinning=2)
_COHERENT_FA = 0.6


def fractional_deviation(a: NDArray[np.floating], b: NDArray[np.floating]) -> NDArray[np.floating]:
    return 2 * np.abs(a - b) / np.maximum(a + b, 1e-12)


@dataclass(frozen=True)
class ConeComparison:
    cones: dict[str, Image]
    """95% cones in degrees: ``tensor``, ``sticks`` and ``bootstrap``."""
    deviations: dict[str, Image]
    """The fractional deviation of each pair, such as ``tensor_sticks``."""
    rows: list[dict[str, Any]]
    """For each pair, in the mask and in coherent white matter: mean cones and deviations."""


def compare_cones(
    scan: Scan,
    mask: Image,
    *,
    random_seed: int = 0,
    n_threads: int | None = None,
    progress: Progress | None = None,
) -> ConeComparison:
    """Compare the cones of uncertainty in a scan that holds each gradient at least twice.

    The two posteriors see the first repeat only, and the bootstrap 1000 mixtures of the repeats.

    Parameters
    ----------
    scan, mask, random_seed, n_threads, progress
        As for `fit_orientations`.

    Returns
    -------
    ConeComparison
        Maps of ``cones`` and their ``deviations``, and ``rows`` that sum them up.

    Raises
    ------
    InputError
        If a gradient is not repeated.

    Examples
    --------
    >>> list(dc.compare_cones(dc.load_scan("dwi.nii.gz"), dc.load_mask("seeds.nii.gz")).cones)
    ['tensor', 'sticks', 'bootstrap']
    """
    require_fittable(scan.gradients, "The scan")
    repeats = Repeats(scan.gradients, _CHAIN.samples, random_seed)
    mask = usable_voxels(scan, mask)
    voxels, ids, once = np.argwhere(mask.data), mask.voxel_ids(), scan.gradients[repeats.first]

    def measure(rows: slice) -> NDArray[np.floating]:
        signal = scan.image.data[tuple(voxels[rows].T)].astype(np.float32, copy=False)
        first = np.maximum(signal[:, repeats.first], 1e-6 * signal.max(axis=1, keepdims=True))
        draws = (
            draw(first, ids[rows], once, _CHAIN, random_seed)
            for draw in (draw_tensors, draw_sticks)
        )
        cones = [summarise_directions(drawn.directions[:, :, 0])["cone"] for drawn in draws]
        fa = fit_tensors(signal, scan.gradients).fractional_anisotropy
        return np.array([*cones, repeats.cones(signal), fa], np.float32)

    parts, chunks = [], list(slices(len(voxels), 128))
    with threadpool_limits(1):
        for part in map_chunks(measure, chunks, n_threads or available_cpus()):
            parts.append(part)
            if progress:
                progress(len(parts), len(chunks))
    *values, fa = np.hstack(parts)
    cones = dict(zip(("tensor", "sticks", "bootstrap"), values, strict=True))
    deviations = {
        (a, b): fractional_deviation(cones[a], cones[b]) for a, b in combinations(cones, 2)
    }
    rows = [
        {
            "region": region,
            "voxels": int(inside.sum()),
            "first": a,
            "second": b,
            "first_cone": float(cones[a][inside].mean()),
            "second_cone": float(cones[b][inside].mean()),
            "mean_deviation": float(deviation[inside].mean()),
            "median_deviation": float(np.median(deviation[inside])),
        }
        for region, inside in (("mask", fa >= 0), ("coherent", fa > _COHERENT_FA))
        if inside.any()
        for (a, b), deviation in deviations.items()
    ]
    return ConeComparison(
        {name: mask.filled(cone) for name, cone in cones.items()},
        {"_".join(pair): mask.filled(deviation) for pair, deviation in deviations.items()},
        rows,
    )
