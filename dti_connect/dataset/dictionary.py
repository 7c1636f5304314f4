"""What each column of the group tables means, as BIDS data dictionaries have it."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..parcellation.measures import COLUMNS

_MEANINGS = {
    "participant_id": "The person.",
    "scan": "The scan, by all its entities.",
    "normalised_volume_mm3": "Volume over the person's intracranial volume, times the cohort's "
    "mean.",
    "asymmetry": "Left volume less right, over their mean; the same in both rows of a zone.",
    "intracranial_mm3": "Volume of the anatomy's brain mask, fluid included.",
    "flags": "none, or any of: outlier, low_reach, missing.",
    "overlap_with_others": "Fuzzy overlap with the mean proportions of all other people.",
    "mean_displacement_mm": "Mean framewise displacement between volumes.",
    "fibres": "Fibres fitted in each voxel.",
    "n_warnings": "Warnings in the scan's JSON sidecar.",
    "design": "reseeded (one scan), within_person (own space) or between_people (template space).",
    "n_results": "Results compared.",
    "share_alike": "Of the voxels labelled in any result, the share labelled alike in all.",
    "n_present": "Results in which the parcel has any voxel.",
    "volume_mean_mm3": "Mean volume, in the space of the design.",
    "volume_sd_mm3": "Sample standard deviation of the volume.",
    "tanimoto": "Intersection over union, averaged over pairs in which either has the parcel.",
    "dice": "Intersection over mean volume, averaged over pairs in which either has the parcel.",
    "hausdorff_mm": "Hausdorff distance, averaged over pairs in which both have the parcel.",
    "centre_distance_mm": "Distance between centres, averaged over pairs in which both have it.",
    "own_index": "The cluster's value in the scan's own label images.",
    "first": "One result of the pair.",
    "second": "The other.",
    "n_people": "People with several scans.",
    "icc": "Intraclass correlation ICC(1,1) of the volumes of each person's scans.",
    "icc_low": "Lower end of its 95% interval.",
    "icc_high": "Upper end of its 95% interval.",
    **{
        f"{measure}_{weighting}": f"{name}, with {how}."
        for measure, name in (
            ("tao", "Total accumulated overlap"),
            ("obl", "Overlap by label"),
            ("obp", "Overlap by pair"),
        )
        for weighting, how in (
            ("unweighted", "all voxels alike"),
            ("inverse_volume", "all parcels alike"),
        )
    },
}
_UNITS = {"mm3": "mm^3", "mm": "mm"}

PAIR_COLUMNS = ["design", "participant_id", "scan", "hemisphere", "first", "second"] + [
    f"{kind}obp_{weighting}"
    for kind in ("", "fuzzy_")
    for weighting in ("unweighted", "inverse_volume")
]


def describe_columns(columns: Iterable[str], peoples_own: Mapping[str, Any]) -> dict[str, Any]:
    """`peoples_own` is the content of participants.json."""
    dictionary = {}
    for column in columns:
        plain, unit = column.removeprefix("fuzzy_"), _UNITS.get(column.rpartition("_")[2])
        if column in COLUMNS:
            dictionary[column] = COLUMNS[column]
        elif plain in _MEANINGS:
            text = _MEANINGS[plain] + " Of the proportions, not the labels." * (plain != column)
            dictionary[column] = {"Description": text} | ({"Units": unit} if unit else {})
        else:
            own = peoples_own.get(column) or peoples_own.get(column.removeprefix("participant_"))
            dictionary[column] = own or {"Description": "From participants.tsv."}
    return dictionary
