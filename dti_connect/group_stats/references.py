"""Choose the group or the visit that the others are compared with."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..errors import InputError, warn
from ..io.documents import did_you_mean
from ..wording import listed
from .column_names import likeness_to_baseline, likeness_to_controls
from .variables import ColumnHints, Variable, canonical_text


def chosen_levels(references: Sequence[Any], variables: Sequence[Variable]) -> dict[str, str]:
    """Return the reference level that the user has chosen for each variable, by its name."""
    chosen: dict[str, str] = {}
    for reference in references:
        level = canonical_text(reference)
        holders = [variable.name for variable in variables if level in variable.levels]
        if not holders:
            levels = [level for variable in variables for level in variable.levels]
            advice = did_you_mean(str(reference), levels) if levels else "Leave --reference out."
            names = " or ".join(repr(variable.name) for variable in variables)
            raise InputError(f"The reference {reference!r} is no group of {names}. {advice}")
        chosen |= dict.fromkeys(holders, level)
    return chosen


def level_named_like_reference(
    variable: Variable, hints: ColumnHints, *, is_within: bool
) -> str | None:
    """Return the level whose name or description most clearly means the controls or baseline."""
    judges = [likeness_to_controls, likeness_to_baseline] if is_within else [likeness_to_controls]
    likeness = {
        level: max(
            judge(text)
            for judge in judges
            for text in (level, hints.meaning_of(variable.name, level))
        )
        for level in variable.levels
    }
    best = [level for level in likeness if 0 < likeness[level] == max(likeness.values())]
    if len(best) > 1:
        warn(
            f"In the column {variable.name!r}, {listed(list(map(repr, best)))} could each be the "
            f"reference, and {best[0]!r} is taken. To choose, add --reference and its name."
        )
    return best[0] if best else None


def _natural_order(text: str) -> list[Any]:
    """Return a key that sorts ses-2 before ses-10."""
    pieces = re.split(r"([0-9]+)", text)
    return [int(piece) if n % 2 else piece for n, piece in enumerate(pieces)]


def with_reference(
    variable: Variable, chosen: Mapping[str, str], hints: ColumnHints, *, is_within: bool
) -> Variable:
    """Return a tested variable with its reference level first. A number is returned as it is."""
    spellings = {re.sub(r"-?[0-9.]+", "", level) for level in variable.levels}
    if is_within and spellings != {""}:  # plain numbers are in order already
        variable = replace(variable, levels=sorted(variable.levels, key=_natural_order))
    level = chosen.get(variable.name)
    level = level or level_named_like_reference(variable, hints, is_within=is_within)
    if level:
        return variable.with_reference(level)
    if is_within and len(spellings) > 1:
        warn(
            f"The names in the column {variable.name!r} do not show which visit came first, so "
            f"{variable.levels[0]!r} is taken as the reference. To choose, add --reference and its "
            "name."
        )
    return variable
