"""Simulate curved fibre bundles from the thalamus to its cortical targets, in template space.

Each bundle follows a centre line, and fibres run along the nearest line. A thalamic voxel's true
parcel is the bundle that its fibres end up in, found by following them with no noise and no grid.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.spatial import cKDTree

# The control points of each centre line, as x y z in MNI mm in the right hemisphere, in the order
# of the targets of behrens7. The parcels are as unequal as real ones: the prefrontal takes over 40%
# of the thalamus, and the smallest about 5%.
_ROUTES = {
    "prefrontal": "3 -22 8   9 -11 9   16 4 7   22 20 9   23 38 10   24 66 10",
    "premotor": "15 -17 3   19 -15 10   22 -8 21   22 -4 37   17 -4 54   15 -4 74",
    "motor": "17 -20 2   21 -19 9   26 -17 20   27 -20 37   24 -22 54   24 -22 76",
    "somatosensory": "18 -22 2   23 -23 9   29 -25 19   35 -27 34   45 -25 45   58 -22 54",
    "parietal": "10 -25 7   18 -27 11   29 -34 16   32 -42 31   25 -52 49   20 -60 70",
    "occipital": "16 -34 5   24 -35 5   35 -41 7   34 -60 8   25 -80 8   18 -104 5",
    "temporal": "8 -28 1   19 -28 0   30 -28 -6   40 -24 -11   54 -22 -12   70 -22 -12",
}
_POINT_SPACING_MM = 0.5
_SHEET_AXES = np.array([[6, 2, 3], [2, 3, -6], [3, -6, -2]]) / 7
"""The normal of the sheets of fibres between the bundles, and then two axes in their plane."""
_SHEET_HALF_TURN_MM = 30.0
_THALAMIC_END_SD_MM = 0.8
_RADIUS_MM = 8.0
_STEP_MM = 1.0
_FOLLOWED_MM = 45.0
"""A fibre is followed this far from the thalamus, by which point the bundles have separated."""
_BLEND_MM = 1.5
"""Over this distance the direction passes from one bundle's to its neighbour's."""
_MAX_INFLUENCE_MM = 25
_CORE_MM = 2.0
_INWARD_PULL = 0.1
"""The tangent of the angle at which fibres converge on the line, for each mm beyond the core."""


@dataclass(frozen=True)
class Bundles:
    """The centre lines of one simulated participant's bundles, as closely spaced points."""

    points: NDArray[np.float64]
    """(n, 3) in MNI mm."""
    tangents: NDArray[np.float64]
    """(n, 3) unit vectors that lead away from the thalamus."""
    parcels: NDArray[np.int16]
    """(n,) the label of the parcel whose bundle each point belongs to."""

    @classmethod
    def draw(cls, rng: np.random.Generator, forward_mm: float = 0.0) -> "Bundles":
        """Simulate one participant's bundles, by moving each line's thalamic end at random.

        `forward_mm` also moves all of those ends anteriorly.
        """
        right = [np.array(text.split(), float).reshape(-1, 3) for text in _ROUTES.values()]
        routes = [route * [side, 1, 1] for side in (-1, 1) for route in right]
        points = []
        tangents = []
        parcels = []
        for parcel, route in enumerate(routes, 1):
            route[:2] += rng.normal([0, forward_mm, 0], _THALAMIC_END_SD_MM) * [0, 1, 1]
            arc_mm = np.r_[0, np.cumsum(np.linalg.norm(np.diff(route, axis=0), axis=1))]
            spline = CubicSpline(arc_mm, route, bc_type="natural")
            along = np.arange(0, arc_mm[-1], _POINT_SPACING_MM)
            points.append(spline(along))
            tangents.append(_unit(spline(along, 1)))
            parcels.append(np.full(len(along), parcel, np.int16))
        return cls(np.concatenate(points), np.concatenate(tangents), np.concatenate(parcels))

    def _nearest(self, points: NDArray[np.floating], within: float) -> tuple[NDArray, NDArray]:
        """Return the distance to the nearest point of any centre line, and that point's index.

        Where there is none `within` so many mm, they are infinity and one past the last index.
        """
        return cKDTree(self.points).query(points, distance_upper_bound=within)

    def parcel_at(self, points: NDArray[np.floating]) -> NDArray[np.int16]:
        """Return the true parcel of (n, 3) points in the thalamus, by following their fibres."""
        everywhere = np.ones(len(points), bool)
        for _ in range(round(_FOLLOWED_MM / _STEP_MM)):
            points = points + _STEP_MM * self.direction_at(points, everywhere)
        _, nearest = self._nearest(points, np.inf)
        return self.parcels[nearest]

    def bundle_at(self, points: NDArray[np.floating]) -> NDArray[np.int16]:
        """Return the label of the parcel whose bundle each of (n, 3) points lies in, or 0."""
        _, nearest = self._nearest(points, _RADIUS_MM)
        return np.append(self.parcels, np.int16(0))[nearest]

    def middle_of(self, parcel: int) -> NDArray[np.float64]:
        """Return the point halfway along the bundle of the parcel with this label."""
        line = self.points[self.parcels == parcel]
        return line[len(line) // 2]

    def direction_at(
        self, points: NDArray[np.floating], in_thalamus: NDArray[np.bool_]
    ) -> NDArray[np.float64]:
        """Return the fibre direction at each of (n, 3) points, as unit vectors.

        Points in the thalamus or in a bundle follow the bundles. Between the bundles lie oblique
        sheets of straight fibres.
        """
        twist = np.pi / _SHEET_HALF_TURN_MM * (points @ _SHEET_AXES[0])[:, None]
        directions = np.cos(twist) * _SHEET_AXES[1] + np.sin(twist) * _SHEET_AXES[2]
        distance, _ = self._nearest(points, _RADIUS_MM)
        follows_bundles = in_thalamus | (distance < _RADIUS_MM)
        directions[follows_bundles] = self._blended_direction(points[follows_bundles])
        return directions

    def _blended_direction(self, points: NDArray[np.floating]) -> NDArray[np.float64]:
        """Return the mean direction of the bundles at (n, 3) points, weighted by their nearness."""
        shortest, _ = self._nearest(points, np.inf)
        blend = np.zeros(points.shape)
        for parcel in np.unique(self.parcels):
            line = np.flatnonzero(self.parcels == parcel)
            tree = cKDTree(self.points[line])
            distance, index = tree.query(points, distance_upper_bound=_MAX_INFLUENCE_MM)
            rows = np.flatnonzero(np.isfinite(distance))
            nearest = line[index[rows]]
            distance = distance[rows, None]
            inward = (self.points[nearest] - points[rows]) / np.maximum(distance, 1e-6)
            pull = _INWARD_PULL * np.maximum(distance - _CORE_MM, 0)
            weight = np.exp((shortest[rows, None] - distance) / _BLEND_MM)
            blend[rows] += weight * _unit(self.tangents[nearest] + pull * inward)
        return _unit(blend)


def _unit(vectors: NDArray[np.floating]) -> NDArray[np.float64]:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9)
