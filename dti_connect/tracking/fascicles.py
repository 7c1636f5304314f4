"""Fascicles as chains of linked voxels, with junctions (Poupon et al. 1999, section 2)."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..io.scans import Scan, require_fittable
from ..kernels.fascicles import OFFSETS, Lattice
from ..orientation.fitting import usable_voxels
from ..orientation.regularisation import TensorImage, regularise
from ..parallel import Progress, available_cpus, map_chunks
from ..settings import FascicleSettings
from ..space.images import Image
from ..space.resampling import resample

SITE_KINDS = ("node", "junction", "gate", "pathological")
CENSUS_ALPHAS = (0.1, 0.3, 1, 3, 10, 30, 100, 1000)


class Fascicles:
    """The links of a direction map. `mask` is the white matter, and `directions` its rows."""

    def __init__(
        self, mask: Image, directions: NDArray[np.floating], settings: FascicleSettings
    ) -> None:
        self.mask, self.directions, self._settings = mask, directions, settings
        self._lattice = Lattice(mask.data, mask.affine)
        self._best, self._bends, self._has_cone = self._lattice.best_neighbours(
            directions, np.radians(settings.aperture)
        )
        faces = np.abs(OFFSETS).sum(axis=1) == 1
        self._on_boundary = (self._lattice.neighbours[:, faces] < 0).any(axis=1)

    def _links(self, allowed: NDArray[np.bool_]) -> NDArray[np.uint32]:
        """The sets F and B as bits: each site's best neighbours, and those whose best it is."""
        sites, sides = np.nonzero(allowed)
        numbers = self._best[sites, sides].astype(np.uint32)
        others = self._lattice.neighbours[sites, numbers]
        back = -OFFSETS[numbers] @ self.mask.affine[:3, :3].T
        their_sides = ((self.directions[others] * back).sum(axis=1) < 0).astype(int)
        linked = np.zeros(self._best.shape, np.uint32)
        np.bitwise_or.at(linked, (sites, sides), np.uint32(1) << numbers)
        np.bitwise_or.at(linked, (others, their_sides), np.uint32(1) << (25 - numbers))
        return linked

    def _kinds(self) -> NDArray[np.bool_]:
        """(4, sites), which may overlap."""
        ways = np.bitwise_count(self._links(self._best >= 0)).astype(int).prod(axis=1)
        # On very flat voxels a cone can be empty deep in the white matter; that is no gate.
        gates = ~self._has_cone & (self._lattice.neighbours.min(axis=1, keepdims=True) < 0)
        stuck = (self._best < 0) & ~gates
        return np.array([ways == 1, ways > 1, gates.any(axis=1), stuck.any(axis=1)])

    def census(self) -> dict[str, int]:
        """How many sites are fascicle nodes, junctions, gates and pathological."""
        return dict(zip(SITE_KINDS, self._kinds().sum(axis=1).tolist(), strict=True))

    def sites(self) -> Image:
        """1 for a node, 2 for a junction, 3 for a gate, and 4 for a pathological site."""
        return self.mask.filled((self._kinds() * np.arange(1, 5)[:, None]).max(axis=0))

    def _walk(self) -> Iterator[list[int]]:
        sites = np.arange(len(self._best))[:, None]
        best = np.where(self._best >= 0, self._lattice.neighbours[sites, self._best], -1)
        mutual = np.where((best[best] == sites[..., None]).any(axis=2), best, -1)
        partners, seen = mutual.tolist(), [False] * len(best)
        # From the ends first, so that only closed loops begin in their middle.
        for site in np.argsort((mutual >= 0).all(axis=1), kind="stable").tolist():
            chain = []
            while site >= 0 and not seen[site]:
                seen[site] = True
                chain.append(site)
                site = next((p for p in partners[site] if p >= 0 and not seen[p]), -1)
            if len(chain) > 1:
                yield chain

    def chains(self) -> list[NDArray[np.float64]]:
        """Each fascicle of two or more voxels, as (points, 3) in world mm."""
        points = self.mask.true_points()
        return [points[chain] for chain in self._walk()]

    def propagate(self, region: Image) -> tuple[Image, Image]:
        """The white matter reached from a region, and the part of it that borders grey matter."""
        start = (
            resample(region.with_data(region.data != 0), self.mask.grid).data[self.mask.data] > 0.1
        )
        if not start.any():
            raise InputError(
                "The input region does not touch the dilated white matter. It must lie in the "
                "scan's world space, and reach to the edge of the white matter."
            )
        limit = np.radians(self._settings.max_bend) ** 2 if self._settings.max_bend else np.inf
        reached = self._lattice.propagate(self._links(self._bends < limit), start)
        return self.mask.filled(reached), self.mask.filled(reached & self._on_boundary)


def _white_tensors(scan: Scan, mask: Image, white_matter: Image | None) -> TensorImage:
    require_fittable(scan.gradients, "The scan")
    return TensorImage.fit(scan, usable_voxels(scan, mask)).in_white_matter(white_matter)


def _linked(image: TensorImage, alpha: float | None, settings: FascicleSettings) -> Fascicles:
    directions = image.tensors.eigenvectors[:, 0] if alpha is None else regularise(image, alpha)[0]
    return Fascicles(image.mask, directions, settings)


def find_fascicles(
    scan: Scan,
    mask: Image,
    settings: FascicleSettings | None = None,
    *,
    alpha: float | None = 1.0,
    white_matter: Image | None = None,
) -> Fascicles:
    """Regularise the directions of the white matter in a brain `mask`, and link its voxels.

    Parameters
    ----------
    scan : Scan
    mask : Image
    settings : FascicleSettings, optional
    alpha : float or None
        The weight of the data against smoothness. None leaves the directions as fitted.
    white_matter : Image, optional
        By default, where FA exceeds 0.25.

    Returns
    -------
    Fascicles
        ``directions``, ``census()``, ``sites()``, ``chains()`` and ``propagate(region)``.

    Raises
    ------
    InputError
        If the mask holds no white matter.

    Examples
    --------
    >>> scan, mask = dc.load_scan("dwi.nii.gz"), dc.load_mask("mask.nii.gz")
    >>> dc.find_fascicles(scan, mask).census()["pathological"]
    0
    """
    return _linked(_white_tensors(scan, mask, white_matter), alpha, settings or FascicleSettings())


def fascicle_census(
    scan: Scan,
    mask: Image,
    settings: FascicleSettings | None = None,
    *,
    alphas: Sequence[float] = CENSUS_ALPHAS,
    white_matter: Image | None = None,
    n_threads: int | None = None,
    progress: Progress | None = None,
) -> list[dict[str, Any]]:
    """Count each kind of site for each weight, and last for the unregularised map (None).

    Parameters
    ----------
    scan, mask, settings, white_matter
        As for `find_fascicles`.
    alphas : sequence of float
    n_threads, progress
        As for `fit_orientations`.

    Returns
    -------
    list of dict

    Examples
    --------
    >>> scan, mask = dc.load_scan("dwi.nii.gz"), dc.load_mask("mask.nii.gz")
    >>> [row["alpha"] for row in dc.fascicle_census(scan, mask, alphas=[1])]
    [1, None]
    """
    image, weights = _white_tensors(scan, mask, white_matter), [*sorted(set(alphas)), None]

    def count(alpha: float | None) -> dict[str, Any]:
        return {"alpha": alpha, **_linked(image, alpha, settings or FascicleSettings()).census()}

    rows = []
    for row in map_chunks(count, weights, n_threads or available_cpus()):
        rows.append(row)
        if progress:
            progress(len(rows), len(weights))
    return rows
