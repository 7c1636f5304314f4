"""List the QC warnings that head a participant's report, in plain words."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import NamedTuple

from ..anatomy.zones import SIDES
from ..derivatives.results import Result
from ..io.tables import number_in


class _ExpectedOrder(NamedTuple):
    """Targets whose parcels are known to lie in order along one axis of the template."""

    axis: str
    lower_word: str
    """How to say that a parcel has a lower coordinate than another on this axis."""
    targets: tuple[str, ...]
    """The targets, from the highest coordinate to the lowest."""


_EXPECTED_ORDERS = {
    "behrens7": [
        _ExpectedOrder(
            "y", "behind", ("prefrontal", "premotor", "motor", "somatosensory", "parietal")
        )
    ],
    "striatum": [
        _ExpectedOrder("y", "behind", ("limbic", "sensorimotor")),
        _ExpectedOrder("y", "behind", ("executive", "sensorimotor")),
        _ExpectedOrder("z", "below", ("executive", "limbic")),
    ],
}
_MAX_TARGETS_CHECKED = 10
"""The parcels of a scheme with more targets are not checked, since some are always empty."""
_MIN_VOLUME_MM3 = 20
_MIN_CERTAINTY = 0.45
_MIN_STREAMLINES = 100
_MIN_CONNECTION_SHARE = 0.002
_MAX_GAIN = 20

Rows = Sequence[dict[str, str]]


def _parcel_names(rows: Rows) -> str:
    return ", ".join(f"{SIDES[row['hemisphere']]} {row['zone']}" for row in rows)


def _has_few_streamlines(row: dict[str, str]) -> bool:
    """Return whether few streamlines reach a parcel's target, in number or as a fraction."""
    count = number_in(row.get("streamlines"))
    share = number_in(row.get("connection_share"))
    return count < _MIN_STREAMLINES or share < _MIN_CONNECTION_SHARE


def _order_warnings(present: Rows, scheme: str) -> Iterator[str]:
    """Yield a warning for each two neighbouring parcels that lie in the wrong order."""
    for (side, side_name), order in product(SIDES.items(), _EXPECTED_ORDERS.get(scheme, [])):
        centres = {
            row["zone"]: float(row[f"template_centre_{order.axis}"])
            for row in present
            if row["hemisphere"] == side
        }
        for first, second in pairwise(target for target in order.targets if target in centres):
            if centres[first] < centres[second]:
                yield (
                    f"The {side_name} {first} parcel lies {order.lower_word} the {second} parcel, "
                    "which is the reverse of the known anatomical order."
                )


def _parcel_warnings(rows: Rows, present: Rows, *, check_volumes: bool) -> Iterator[str]:
    """Yield a warning for each kind of problem, naming the parcels that have it."""
    absent = [row for row in rows if row not in present]
    unreached = [row for row in absent if _has_few_streamlines(row)]
    outcompeted = [row for row in absent if not _has_few_streamlines(row)]
    weak = [row for row in present if _has_few_streamlines(row)]
    amplified = [row for row in present if number_in(row.get("gain")) > _MAX_GAIN]
    small = [row for row in present if check_volumes and float(row["volume_mm3"]) < _MIN_VOLUME_MM3]
    uncertain = [row for row in present if float(row["certainty"]) < _MIN_CERTAINTY]
    for problem, parcels in (
        ("Almost no streamlines reach these targets, so they have no parcel", unreached),
        ("These targets have no parcel, as another target is stronger in every voxel", outcompeted),
        ("These parcels are based on very few streamlines", weak),
        (
            "These parcels owe their size to the balancing of weak targets, with a gain of over "
            f"{_MAX_GAIN}",
            amplified,
        ),
        (f"These parcels are smaller than {_MIN_VOLUME_MM3} mm³", small),
        (
            f"The labels of these parcels are unstable (mean certainty under {_MIN_CERTAINTY})",
            uncertain,
        ),
    ):
        if parcels:
            yield f"{problem}: {_parcel_names(parcels)}."


def qc_warnings(result: Result) -> list[str]:
    """Return the warnings recorded during the run, followed by any about implausible parcels."""
    recorded = list(result.record["Warnings"])
    rows = result.stats()
    scheme = result.scheme
    if scheme.data_driven or len(scheme.zones) > _MAX_TARGETS_CHECKED:
        return recorded
    present = [row for row in rows if float(row["volume_mm3"])]
    # The limit on volume may not suit the brains for which a user gives another template.
    has_default_template = result.record["Settings"]["anatomy"]["template"] is None
    return [
        *recorded,
        *_parcel_warnings(rows, present, check_volumes=has_default_template),
        *_order_warnings(present, scheme.name),
    ]
