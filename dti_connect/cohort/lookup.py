"""Read an atlas at coordinates, or under a mask."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..io.documents import did_you_mean
from ..space.images import Image, apply_affine
from ..space.resampling import resample, values_at
from .statistics import chance_of_hits


@dataclass(frozen=True)
class AtlasMaps:
    labels: Image
    frequency: Image
    """(x, y, z, parcels)."""
    parcels: Sequence[dict[str, str]]
    """The rows of its ``dseg.tsv``."""

    def _frequency_at(self, points: NDArray[np.floating]) -> NDArray[np.floating]:
        return values_at(self.frequency, points, order=0).reshape(len(points), len(self.parcels))

    def at_points(self, points: NDArray[np.floating]) -> list[dict[str, Any]]:
        """For each point: its parcel, and the share of people connected to each zone there."""
        rows = []
        labels = values_at(self.labels, points, order=0)
        for point, label, shares in zip(
            points.tolist(), labels, self._frequency_at(points), strict=True
        ):
            likeliest = [k for k in np.argsort(-shares, kind="stable") if shares[k] > 0]
            rows.append(
                {
                    "mm": point,
                    "parcel": self.parcels[label - 1]["name"] if label else None,
                    "connections": {
                        self.parcels[k]["name"]: round(float(shares[k]), 3) for k in likeliest
                    },
                }
            )
        return rows

    def under_mask(self, mask: Image) -> dict[str, Any]:
        """How much of each parcel a mask covers, and the mean share of people connected in it."""
        covered = resample(mask, self.labels.grid).data * (self.labels.data > 0)
        shares = self._frequency_at(apply_affine(self.labels.affine, np.argwhere(covered)))
        weights, volume = covered[covered > 0], self.labels.grid.voxel_volume
        rows = []
        for k, parcel in enumerate(self.parcels):
            inside = self.labels.data == k + 1
            if shares[:, k].any() or covered[inside].any():
                rows.append(
                    {
                        "name": parcel["name"],
                        "overlap_mm3": round(float(covered[inside].sum() * volume), 1),
                        "share_of_parcel": round(float(covered[inside].mean()), 3)
                        if inside.any()
                        else None,
                        "mean_frequency": round(
                            float(np.average(shares[:, k], weights=weights)), 3
                        ),
                    }
                )
        return {
            "mask_mm3": round(float(mask.data.sum() * mask.grid.voxel_volume), 1),
            "in_atlas_mm3": round(float(covered.sum() * volume), 1),
            "parcels": sorted(rows, key=lambda row: -row["mean_frequency"]),
        }

    def test_peaks(self, points: NDArray[np.floating], names: Sequence[str]) -> dict[str, Any]:
        """The binomial test of the thesis: do peaks favour these zones or parcels?

        Chance is their share of the atlas's volume. Peaks outside the atlas are left out.
        """
        known = {parcel[key] for parcel in self.parcels for key in ("zone", "name")}
        for name in names:
            if name not in known:
                raise InputError(f"The atlas has no zone {name!r}. {did_you_mean(name, known)}")
        chosen = [
            k for k, p in enumerate(self.parcels, 1) if p["zone"] in names or p["name"] in names
        ]
        labels = values_at(self.labels, points, order=0)
        hits, n_peaks = int(np.isin(labels, chosen).sum()), int(np.count_nonzero(labels))
        chance = np.isin(self.labels.data, chosen).sum() / max(
            np.count_nonzero(self.labels.data), 1
        )
        return {
            "zones": list(names),
            "hits": hits,
            "peaks_in_atlas": n_peaks,
            "peaks_outside": len(points) - n_peaks,
            "chance": float(chance),
            "p": chance_of_hits(hits, n_peaks, chance) if n_peaks else None,
        }
