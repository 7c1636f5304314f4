"""Compare the cones of uncertainty of the tensor, the ball-and-stick model and the bootstrap.

The comparison is that of Behrens 2004, chapter 4.
"""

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
from ..space.arguments import AnyImage, as_mask
from ..space.images import Image
from .ball_and_stick import sample_ball_and_stick
from .bootstrap import Repeats
from .cones import summarise_directions
from .scan_voxels import usable_voxels
from .tensor_posterior import sample_tensor_posterior

_MCMC_SETTINGS = FitSettings(fibres=1, diffusivity="single", burn_in=500, samples=1000, thinning=2)
_COHERENT_FA = 0.6
"""White matter above this FA counts as coherent."""
_VOXELS_PER_CHUNK = 128


def fractional_deviation(a: NDArray[np.floating], b: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return the absolute difference of two cone angles, as a fraction of their mean."""
    return 2 * np.abs(a - b) / np.maximum(a + b, 1e-12)


@dataclass(frozen=True)
class ConeComparison:
    """Three estimates of each voxel's cone of uncertainty, and how much they differ."""

    cones: dict[str, Image]
    """Maps of the 95% cone in degrees, by method: ``tensor``, ``sticks`` and ``bootstrap``."""
    deviations: dict[str, Image]
    """Maps of the fractional deviation of each pair of methods, such as ``tensor_sticks``."""
    rows: list[dict[str, Any]]
    """Each pair's mean cones and deviations, in the mask and in coherent white matter."""


def compare_cones(
    scan: Scan,
    mask: AnyImage,
    *,
    random_seed: int = 0,
    n_threads: int | None = None,
    progress: Progress | None = None,
) -> ConeComparison:
    """Compare the cones of uncertainty in a scan that holds each gradient at least twice.

    The posteriors of the tensor and of the ball-and-stick model are sampled by MCMC from the first
    repeat only. The bootstrap fits a tensor to 1000 random mixtures of the repeats (Behrens 2004).

    Parameters
    ----------
    scan : Scan
        The repeated acquisitions, concatenated.
    mask : Image or nibabel image
        The voxels to compare. It may be on any grid, in the scan's world space.
    random_seed : int
        The seed of the MCMC and of the bootstrap.
    n_threads : int, optional
        By default, all that are available. The result does not depend on it.
    progress : callable, optional
        Called with the number of chunks of voxels that are done, and their total.

    Returns
    -------
    ConeComparison
        Maps of the 95% ``cones`` in degrees, maps of their fractional ``deviations``, and a
        summary table in ``rows``.

    Raises
    ------
    InputError
        If a gradient is not repeated.

    Examples
    --------
    >>> list(dc.compare_cones(dc.load_scan("dwi.nii.gz"), dc.load_mask("seeds.nii.gz")).cones)
    ['tensor', 'sticks', 'bootstrap']
    """
    mask = as_mask(mask, "mask")
    require_fittable(scan.gradients, "The scan")
    repeats = Repeats(scan.gradients, _MCMC_SETTINGS.samples, random_seed)
    mask = usable_voxels(scan, mask)
    voxels = np.argwhere(mask.data)
    voxel_ids = mask.voxel_ids()
    first_gradients = scan.gradients[repeats.first_acquisition]

    def measure_chunk(rows: slice) -> NDArray[np.floating]:
        """Return (4, voxels): the tensor's, the stick's and the bootstrap's cones, and the FA."""
        signal = scan.image.data[tuple(voxels[rows].T)].astype(np.float32, copy=False)
        floor = 1e-6 * signal.max(axis=1, keepdims=True)
        first_signal = np.maximum(signal[:, repeats.first_acquisition], floor)
        cones = []
        for sampler in (sample_tensor_posterior, sample_ball_and_stick):
            samples = sampler(
                first_signal, voxel_ids[rows], first_gradients, _MCMC_SETTINGS, random_seed
            )
            cones.append(summarise_directions(samples.directions[:, :, 0])["cone"])
        fa = fit_tensors(signal, scan.gradients).fractional_anisotropy
        return np.array([*cones, repeats.cones(signal), fa], np.float32)

    chunks = list(slices(len(voxels), _VOXELS_PER_CHUNK))
    results = []
    with threadpool_limits(1):
        for result in map_chunks(measure_chunk, chunks, n_threads or available_cpus()):
            results.append(result)
            if progress:
                progress(len(results), len(chunks))
    *angles, fa = np.hstack(results)
    cones = dict(zip(("tensor", "sticks", "bootstrap"), angles, strict=True))
    deviations = {
        (first, second): fractional_deviation(cones[first], cones[second])
        for first, second in combinations(cones, 2)
    }
    return ConeComparison(
        {name: mask.filled(cone) for name, cone in cones.items()},
        {"_".join(pair): mask.filled(deviation) for pair, deviation in deviations.items()},
        _summary_rows(cones, deviations, fa),
    )


def _summary_rows(
    cones: dict[str, NDArray[np.floating]],
    deviations: dict[tuple[str, str], NDArray[np.floating]],
    fa: NDArray[np.floating],
) -> list[dict[str, Any]]:
    """Return a table row for each pair of methods, in the mask and in coherent white matter."""
    regions = {"mask": fa >= 0, "coherent": fa > _COHERENT_FA}
    return [
        {
            "region": region,
            "voxels": int(inside.sum()),
            "first": first,
            "second": second,
            "first_cone": float(cones[first][inside].mean()),
            "second_cone": float(cones[second][inside].mean()),
            "mean_deviation": float(deviation[inside].mean()),
            "median_deviation": float(np.median(deviation[inside])),
        }
        for region, inside in regions.items()
        if inside.any()
        for (first, second), deviation in deviations.items()
    ]
