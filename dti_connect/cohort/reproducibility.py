"""Compare a set of results, by every measure."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .distances import centre_distances, hausdorff_distances
from .overlap import WEIGHTINGS, Overlaps, fuzzy_overlaps, hard_overlaps, mean_of_known, share_alike
from .stack import Stack

Row = dict[str, Any]

_OVERLAPS = {
    f"{measure}_{weighting}": f"{name}, with all {unit} alike."
    for measure, name in (
        ("tao", "Total accumulated overlap"),
        ("obl", "Overlap by label"),
        ("obp", "Overlap by pair"),
    )
    for weighting, unit in zip(WEIGHTINGS, ("voxels", "parcels"), strict=True)
} | {
    "tanimoto": "Intersection over union, averaged over pairs in which either has the parcel.",
    "dice": "Intersection over mean volume, averaged over pairs in which either has the parcel.",
}
MEANINGS = {
    **_OVERLAPS,
    **{f"fuzzy_{k}": f"{v} Of the proportions, not the labels." for k, v in _OVERLAPS.items()},
    "n_results": "Results compared.",
    "share_alike": "Of the voxels labelled in any result, the share labelled alike in all.",
    "n_present": "Results in which the parcel has any voxel.",
    "volume_mean_mm3": "Mean volume, in the space of the design.",
    "volume_sd_mm3": "Sample standard deviation of the volume.",
    "hausdorff_mm": "Hausdorff distance, averaged over pairs in which both have the parcel.",
    "centre_distance_mm": "Distance between centres, averaged over pairs in which both have it.",
    "first": "One result of the pair.",
    "second": "The other.",
}
"""Of the columns that `compare` gives."""


@dataclass(frozen=True)
class Comparison:
    overall: Row
    by_label: list[Row]
    by_pair: Mapping[str, NDArray[np.floating]]

    def pairs(self, names: Sequence[str]) -> Iterator[Row]:
        columns = {key: values.tolist() for key, values in self.by_pair.items()}
        for n, (first, second) in enumerate(zip(*np.triu_indices(len(names), 1), strict=True)):
            yield {"first": names[first], "second": names[second]} | {
                k: v[n] for k, v in columns.items()
            }


def compare(
    stack: Stack, labels: Sequence[int], *, hard: bool = True, fuzzy: bool = True
) -> Comparison:
    """Label k is volume k - 1 of the probability images. Fuzzy measures have that prefix."""
    kinds: dict[str, Overlaps] = {}
    if hard:
        kinds[""] = hard_overlaps(stack, labels)
    if fuzzy:
        kinds["fuzzy_"] = fuzzy_overlaps(stack, [label - 1 for label in labels])
    overall: Row = {"n_results": len(stack.labels)}
    by_label: dict[str, Any] = {"index": labels}
    by_pair = {}
    for prefix, overlaps in kinds.items():
        for weighting in WEIGHTINGS:
            overall[f"{prefix}tao_{weighting}"] = overlaps.tao(weighting)
            by_label[f"{prefix}obl_{weighting}"] = overlaps.obl(weighting)
            by_pair[f"{prefix}obp_{weighting}"] = overlaps.obp(weighting)
        by_label[f"{prefix}tanimoto"] = mean_of_known(overlaps.tanimoto())
        by_label[f"{prefix}dice"] = mean_of_known(overlaps.dice())

    volumes = next(iter(kinds.values())).sizes * stack.grid.voxel_volume
    several = len(stack.labels) > 1
    by_label["n_present"] = (volumes > 0).sum(axis=1)
    by_label["volume_mean_mm3"] = volumes.mean(axis=1)
    by_label["volume_sd_mm3"] = (
        volumes.std(axis=1, ddof=1) if several else np.full(len(labels), np.nan)
    )
    if hard:
        overall["share_alike"] = share_alike(stack, labels) if several else np.nan
        by_label["hausdorff_mm"] = [mean_of_known(hausdorff_distances(stack, k)) for k in labels]
        by_label["centre_distance_mm"] = [mean_of_known(centre_distances(stack, k)) for k in labels]
    rows = [
        {key: np.asarray(column[n]).item() for key, column in by_label.items()}
        for n in range(len(labels))
    ]
    return Comparison(overall, rows, by_pair)
