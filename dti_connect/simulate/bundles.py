"""Curved bundles from sectors of the thalamus to their cortical zones, in template space.

Each bundle follows a centre line. A thalamic voxel belongs to the nearest line and its fibres
run along that line, so the sectors are the true parcels by construction.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.spatial import cKDTree

# MNI mm in the right hemisphere, in the order of the zones of behrens7.
_ROUTES = {
    "prefrontal": [(2, -13, 7), (9, -6, 7), (16, 4, 7), (22, 20, 9), (23, 38, 10), (24, 66, 10)],
    "premotor": [(2, -15, 2), (14, -12, 9), (22, -7, 20), (22, -4, 37), (17, -4, 54), (15, -4, 74)],
    "motor": [(3, -20, 1), (17, -18, 7), (26, -17, 20), (27, -20, 37), (24, -22, 54), (24, -22, 76)],
    "somatosensory": [(5, -23, -3), (19, -24, 6), (29, -25, 19), (35, -27, 34), (45, -25, 45), (58, -22, 54)],
    "parietal": [(2, -23, 9), (15, -28, 12), (27, -34, 22), (27, -45, 36), (23, -54, 51), (20, -60, 70)],
    "occipital": [(6, -30, 2), (21, -32, 3), (34, -40, 7), (33, -60, 9), (25, -80, 8), (18, -104, 5)],
    "temporal": [(7, -29, -3), (20, -28, -3), (32, -24, -4), (42, -22, -9), (54, -22, -10), (70, -22, -10)],
}  # fmt: skip
_RADIUS_MM = 8.0
_CORE_MM = 3.0
_INWARD_PULL = 0.07
"""Tangent of the angle, for each mm beyond the core, at which fibres converge on the line."""


@dataclass(frozen=True)
class Bundles:
    points: NDArray[np.float64]
    tangents: NDArray[np.float64]
    parcels: NDArray[np.int16]

    @classmethod
    def draw(cls, rng: np.random.Generator, variation_mm: float = 0.8) -> "Bundles":
        """One person's bundles: the thalamic end of each line is moved at random."""
        points, tangents, parcels = [], [], []
        routes = [np.multiply(r, [side, 1, 1.0]) for side in (-1, 1) for r in _ROUTES.values()]
        for parcel, route in enumerate(routes, 1):
            route[:2] += rng.normal(0, variation_mm, 3) * [0, 1, 1]
            arc = np.r_[0, np.cumsum(np.linalg.norm(np.diff(route, axis=0), axis=1))]
            line, along = CubicSpline(arc, route, bc_type="natural"), np.arange(0, arc[-1], 0.5)
            points.append(line(along))
            tangents.append(_unit(line(along, 1)))
            parcels.append(np.full(len(along), parcel, np.int16))
        return cls(np.concatenate(points), np.concatenate(tangents), np.concatenate(parcels))

    def _nearest(self, points: NDArray[np.floating], within: float) -> tuple[NDArray, NDArray]:
        return cKDTree(self.points).query(points, distance_upper_bound=within)

    def parcel_at(self, points: NDArray[np.floating]) -> NDArray[np.int16]:
        return self.parcels[self._nearest(points, np.inf)[1]]

    def direction_at(
        self, points: NDArray[np.floating], in_thalamus: NDArray[np.bool_]
    ) -> NDArray[np.float64]:
        """(n, 3) fibre directions. Between the bundles, fibres circle the thalami."""
        directions = _unit(np.cross(points - [0, -18, 8], [1, 0.45, 0.3]))
        distance, index = self._nearest(points, 3 * _RADIUS_MM)
        near = (distance < _RADIUS_MM) | in_thalamus
        index, distance = index[near], distance[near, None]
        inward = (self.points[index] - points[near]) / np.maximum(distance, 1e-6)
        pull = _INWARD_PULL * np.maximum(distance - _CORE_MM, 0)
        directions[near] = _unit(self.tangents[index] + pull * inward)
        return directions


def _unit(vectors: NDArray[np.floating]) -> NDArray[np.float64]:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9)
