"""Measure how well parcellations agree, by overlap, volume and distance, as in test-retest."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .distances import centre_distances, hausdorff_distances
from .overlap import WEIGHTINGS, Overlaps, fuzzy_overlaps, hard_overlaps, mean_of_known, share_alike
from .stack import Stack

Row = dict[str, Any]

_GENERALISED_JACCARD = {
    "tao": "The total accumulated overlap (TAO): a Jaccard index over all parcels and all pairs of "
    "results.",
    "obl": "The overlap by label (OBL): the parcel's Jaccard index over all pairs of results.",
    "obp": "The overlap by pair (OBP): the Jaccard index of two results over all their parcels.",
}
_WEIGHTING_MEANINGS = {
    "unweighted": "Every voxel counts equally.",
    "inverse_volume": "Every parcel counts equally, whatever its volume.",
}
_OVERLAPS = {
    f"{measure}_{weighting}": f"{meaning} {_WEIGHTING_MEANINGS[weighting]}"
    for measure, meaning in _GENERALISED_JACCARD.items()
    for weighting in WEIGHTINGS
} | {
    "tanimoto": "The parcel's Jaccard (Tanimoto) index, which is intersection over union. It is "
    "averaged over the pairs of results in which either has the parcel.",
    "dice": "The parcel's Dice coefficient, which is intersection over mean volume. It is "
    "averaged over the pairs of results in which either has the parcel.",
}
MEANINGS = {
    **_OVERLAPS,
    **{
        f"fuzzy_{name}": f"{meaning} It is computed from the proportions, not from the labels."
        for name, meaning in _OVERLAPS.items()
    },
    "n_results": "The number of results (parcellations) that were compared.",
    "share_alike": "The share of voxels that have the same label in every result, among those that "
    "are labelled in any.",
    "n_present": "The number of results in which the parcel has at least one voxel.",
    "volume_mean_mm3": "The parcel's mean volume, in the space in which the results are compared.",
    "volume_sd_mm3": "The sample standard deviation of the parcel's volume.",
    "hausdorff_mm": "The parcel's Hausdorff distance, averaged over the pairs of results in which "
    "both have the parcel.",
    "centre_distance_mm": "The distance between the parcel's centres of gravity, averaged over the "
    "pairs of results in which both have the parcel.",
    "first": "The first result of the pair that is compared.",
    "second": "The second result of the pair that is compared.",
}
"""The description of each column that `compare_parcellations` gives."""


@dataclass(frozen=True)
class OverlapComparison:
    """The agreement of a set of results: overall, for each label, and for each pair of results."""

    overall: Row
    by_label: list[Row]
    by_pair: Mapping[str, NDArray[np.floating]]
    """For each column: (pairs,) values in the order of ``np.triu_indices(results, 1)``."""

    def pairs(self, names: Sequence[str]) -> Iterator[Row]:
        """Yield a table row for each pair of results, given the name of each result."""
        columns = {key: values.tolist() for key, values in self.by_pair.items()}
        for n, (first, second) in enumerate(combinations(names, 2)):
            measures = {key: values[n] for key, values in columns.items()}
            yield {"first": first, "second": second, **measures}


def _volume_columns(volumes: NDArray[np.floating]) -> dict[str, NDArray[Any]]:
    """Summarise (labels, results) volumes in mm^3, with a value for each label."""
    n_results = volumes.shape[1]
    sd = volumes.std(axis=1, ddof=1) if n_results > 1 else np.full(len(volumes), np.nan)
    return {
        "n_present": (volumes > 0).sum(axis=1),
        "volume_mean_mm3": volumes.mean(axis=1),
        "volume_sd_mm3": sd,
    }


def compare_parcellations(
    stack: Stack, labels: Sequence[int], *, hard: bool = True, fuzzy: bool = True
) -> OverlapComparison:
    """Measure the agreement between parcellations (Crum et al. 2006; Traynor et al. 2010).

    Parameters
    ----------
    stack : Stack
        The results to compare, in one space.
    labels : sequence of int
        The parcels to compare. Label k is volume k - 1 of the probability images.
    hard : bool
        Whether to compare the label images.
    fuzzy : bool
        Whether to compare the probability images, in columns whose names start with ``fuzzy_``.

    Returns
    -------
    OverlapComparison
        `MEANINGS` describes its columns.
    """
    overlaps_by_prefix: dict[str, Overlaps] = {}
    if hard:
        overlaps_by_prefix[""] = hard_overlaps(stack, labels)
    if fuzzy:
        overlaps_by_prefix["fuzzy_"] = fuzzy_overlaps(stack, [label - 1 for label in labels])

    n_results = len(stack.labels)
    overall: Row = {"n_results": n_results}
    by_label: dict[str, Any] = {"index": labels}
    by_pair = {}
    for prefix, overlaps in overlaps_by_prefix.items():
        for weighting in WEIGHTINGS:
            overall[f"{prefix}tao_{weighting}"] = overlaps.tao(weighting)
            by_label[f"{prefix}obl_{weighting}"] = overlaps.obl(weighting)
            by_pair[f"{prefix}obp_{weighting}"] = overlaps.obp(weighting)
        by_label[f"{prefix}tanimoto"] = mean_of_known(overlaps.tanimoto())
        by_label[f"{prefix}dice"] = mean_of_known(overlaps.dice())

    sizes = overlaps_by_prefix["" if hard else "fuzzy_"].sizes
    by_label |= _volume_columns(sizes * stack.grid.voxel_volume)
    if hard:
        overall["share_alike"] = share_alike(stack, labels) if n_results > 1 else np.nan
        by_label["hausdorff_mm"] = [mean_of_known(hausdorff_distances(stack, k)) for k in labels]
        by_label["centre_distance_mm"] = [mean_of_known(centre_distances(stack, k)) for k in labels]
    rows = [
        {key: np.asarray(column[n]).item() for key, column in by_label.items()}
        for n in range(len(labels))
    ]
    return OverlapComparison(overall, rows, by_pair)
