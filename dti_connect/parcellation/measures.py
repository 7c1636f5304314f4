"""One row of measures for each parcel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import warn
from ..io.images import Image
from ..io.resampling import values_at
from ..io.transforms import Warp
from .parcels import Parcels
from .uncertainty import Uncertainty, centres_and_peaks

LOW_REACH = 0.05

COLUMNS = {
    "index": {"Description": "The parcel's value in the label images."},
    "name": {"Description": "Hemisphere and zone."},
    "hemisphere": {"Description": "Side of the brain.", "Levels": {"L": "left", "R": "right"}},
    "zone": {"Description": "The target with the largest proportion in the parcel's voxels."},
    "volume_mm3": {"Description": "Volume in the person's own space.", "Units": "mm^3"},
    **{
        f"{prefix}{place}_{axis}{end}": {
            "Description": f"{what}{axis} (RAS+) of {meaning}, in {space} space.",
            "Units": "mm",
        }
        for end, what in (
            ("", ""),
            ("_low", "Lower end of the 95% interval of "),
            ("_high", "Upper end of the 95% interval of "),
        )
        for place, meaning in (
            ("centre", "the parcel's mean voxel"),
            ("peak", "its best connected voxel"),
        )
        for prefix, space in (("", "the person's"), ("template_", "template"))
        for axis in "xyz"
    },
    "certainty": {"Description": "Mean share of perturbed draws in which a voxel keeps its label."},
    "reach": {"Description": "Share of the parcel's streamlines that reach any zone."},
    "proportion": {
        "Description": "Mean proportion of its own zone, after any pooling and balancing."
    },
    "fa": {"Description": "Mean fractional anisotropy."},
    "md": {"Description": "Mean of the mean diffusivity.", "Units": "mm^2/s"},
}


def _place_columns(
    name: str, point: NDArray[np.floating], draws: NDArray[np.floating], to_template: Warp
) -> dict[str, float]:
    """A point and the interval of its (draws, 3), in both spaces. The interval holds the point."""
    points = np.vstack([point, draws[~np.isnan(draws[:, 0])]])
    columns: dict[str, float] = {}
    for prefix, placed in (("", points), ("template_", to_template(points))):
        low, high = np.percentile(placed, [2.5, 97.5], axis=0)
        ends = {
            "": placed[0],
            "_low": np.minimum(low, placed[0]),
            "_high": np.maximum(high, placed[0]),
        }
        for end, values in ends.items():
            columns |= {
                f"{prefix}{name}_{a}{end}": round(v, 2) for a, v in zip("xyz", values, strict=True)
            }
    return columns


def measure_parcels(
    parcels: Parcels,
    uncertainty: Uncertainty,
    table: list[dict[str, Any]],
    to_template: Warp,
    maps: Mapping[str, Image],
) -> list[dict[str, Any]]:
    """Measure each parcel of `table`. One with no voxels has volume 0 and no other measure.

    `maps` are images in the parcels' world space to average, zero where they have no value.
    """
    seeds, rows = parcels.seeds.data, []
    labels, reach, points = (
        parcels.labels.data[seeds],
        parcels.reach.data[seeds],
        parcels.seeds.true_points(),
    )
    share = parcels.proportions.data[seeds].max(axis=1)
    centres, peaks = centres_and_peaks(labels, share * reach, points, len(table))
    for n, entry in enumerate(table):
        inside = labels == entry["index"]
        row = {key: value for key, value in entry.items() if key != "color"}
        row["volume_mm3"] = round(inside.sum() * parcels.labels.grid.voxel_volume, 1)
        if inside.any():
            row |= _place_columns("centre", centres[n], uncertainty.centres[:, n], to_template)
            row |= _place_columns("peak", peaks[n], uncertainty.peaks[:, n], to_template)
            averaged = {
                "reach": reach,
                "proportion": share,
                "certainty": uncertainty.certainty.data[seeds],
            }
            row |= {name: values[inside].mean(dtype=float) for name, values in averaged.items()}
            for name, image in maps.items():
                known = values_at(image.with_data(image.data != 0), points[inside]).sum(dtype=float)
                row[name] = (
                    values_at(image, points[inside]).sum(dtype=float) / known if known else np.nan
                )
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
