"""One row of measures for each parcel."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import warn
from ..io.images import Image
from ..io.resampling import values_at
from ..io.transforms import Warp
from .parcels import Parcels

LOW_REACH = 0.05

COLUMNS = {
    "index": {"Description": "The parcel's value in the label images."},
    "name": {"Description": "Hemisphere and zone."},
    "hemisphere": {"Description": "Side of the brain.", "Levels": {"L": "left", "R": "right"}},
    "zone": {"Description": "The target that most of the parcel's streamlines reach."},
    "volume_mm3": {"Description": "Volume in the person's own space.", "Units": "mm^3"},
    **{
        f"{prefix}centre_{axis}": {
            "Description": f"Mean {axis} (RAS+) of the parcel's voxels in {space} space.",
            "Units": "mm",
        }
        for prefix, space in (("", "the person's"), ("template_", "template"))
        for axis in "xyz"
    },
    "reach": {"Description": "Share of the parcel's streamlines that reach any zone."},
    "proportion": {
        "Description": "Mean share of the arriving streamlines that go to its own zone."
    },
    "fa": {"Description": "Mean fractional anisotropy."},
    "md": {"Description": "Mean of the mean diffusivity.", "Units": "mm^2/s"},
}


def measure_parcels(
    parcels: Parcels, table: list[dict[str, Any]], to_template: Warp, maps: Mapping[str, Image]
) -> list[dict[str, Any]]:
    """Measure each parcel of `table`. One with no voxels has volume 0 and no other measure.

    `maps` are images in the parcels' world space to average, zero where they have no value.
    """
    rows = []
    for entry in table:
        inside = parcels.labels.data == entry["index"]
        row = {key: value for key, value in entry.items() if key != "color"}
        row["volume_mm3"] = round(inside.sum() * parcels.labels.grid.voxel_volume, 3)
        if inside.any():
            points = parcels.labels.with_data(inside).true_points()
            for prefix, placed in (("", points), ("template_", to_template(points))):
                for axis, value in zip("xyz", placed.mean(axis=0), strict=True):
                    row[f"{prefix}centre_{axis}"] = round(value, 2)
            row["reach"] = parcels.reach.data[inside].mean(dtype=float)
            row["proportion"] = parcels.proportions.data[inside, entry["index"] - 1].mean(
                dtype=float
            )
            for name, image in maps.items():
                known = values_at(image.with_data(image.data != 0), points).sum(dtype=float)
                row[name] = values_at(image, points).sum(dtype=float) / known if known else np.nan
        rows.append(row)
    return rows


def summarise_scan(parcels: Parcels, brain: Image) -> dict[str, float]:
    """Figures for the scan as a whole, with a warning if its streamlines rarely arrive."""
    reach = float(parcels.reach.data[parcels.seeds.data].mean(dtype=float))
    if reach < LOW_REACH:
        warn(
            f"Only {reach:.1%} of the streamlines reach a zone, so the parcels are unreliable. "
            "Check the registration, the gradient directions and the scan's quality."
        )
    return {
        "Reach": round(reach, 4),
        "SeedVolume": round(float(parcels.seeds.data.sum() * parcels.seeds.grid.voxel_volume)),
        "BrainVolume": round(float(np.count_nonzero(brain.data) * brain.grid.voxel_volume)),
    }
