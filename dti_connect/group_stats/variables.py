"""Read a column of participants.tsv or sessions.tsv as a category or as a number."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..io.tables import texts_of
from ..wording import listed
from .column_names import names_a_category, names_a_quantity
from .linear_model import Array

_MOST_CODES = 8
"""With no more distinct whole numbers than this, a column may hold codes and not a quantity."""
_MANY_REPEATS = 4
"""Whole numbers that each occur this often, on average, may be codes however many they are."""
_UNMISTAKABLE_CODES = {
    -99999,
    -9999,
    -999,
    -888,
    -99,
    -88,
    -9,
    777,
    888,
    997,
    998,
    999,
    9999,
    99999,
}
_POSSIBLE_CODES = {-8, -7, -1, 9, 77, 88, 98, 99}
"""Surveys use these for a missing value, but they can also be an age or a score."""


@dataclass(frozen=True)
class ColumnHints:
    """What the user has said about the columns of their table."""

    categorical: Collection[str] = ()
    continuous: Collection[str] = ()
    dictionary: Mapping[str, Any] = field(default_factory=dict)
    """The content of participants.json and sessions.json."""

    def declares(self, column: str, key: str) -> bool:
        """Return whether the column's entry in the dictionary has a key, such as ``Levels``."""
        entry = self.dictionary.get(column)
        return isinstance(entry, dict) and key in entry

    def meaning_of(self, column: str, level: str) -> str:
        """Return what the dictionary's ``Levels`` say that a value stands for, if anything."""
        levels = self.dictionary[column]["Levels"] if self.declares(column, "Levels") else None
        meaning = levels.get(level, "") if isinstance(levels, dict) else ""
        return str(meaning.get("Description", "") if isinstance(meaning, dict) else meaning)


@dataclass(frozen=True)
class Variable:
    """A column as it was read, with a value for each scan and None where that is missing."""

    name: str
    values: list[Any]
    """Text for a category, and floats for a number."""
    levels: list[str]
    """The values of a category, the reference first. A number has none."""
    reason: str
    """Why the column was read in this way, in words that can follow "because"."""

    def of_scans(self, scans: Sequence[int]) -> "Variable":
        """Return the variable for some of the scans, without the levels that only others have."""
        values = [self.values[scan] for scan in scans]
        present = set(values)
        levels = [level for level in self.levels if level in present]
        return replace(self, values=values, levels=levels)

    def with_reference(self, reference: str) -> "Variable":
        """Return the category with this level first."""
        return replace(self, levels=sorted(self.levels, key=lambda level: level != reference))

    def columns(self) -> Array:
        """Return the variable's (scans, n) columns of a design matrix.

        A number is one column. A category has a column of 0 and 1 for each level but the reference.
        """
        if not self.levels:
            return np.array(self.values, float)[:, None]
        values = np.array(self.values, object)[:, None]
        indicators = values == np.array(self.levels[1:], object)
        missing = np.array([value is None for value in self.values])
        return np.where(missing[:, None], np.nan, indicators)

    def column_names(self) -> list[str]:
        """Return a name for each of `columns`, such as ``age`` or ``site=B``."""
        return [f"{self.name}={level}" for level in self.levels[1:]] if self.levels else [self.name]


def _number_in(text: str) -> float | None:
    try:
        number = float(text.replace("\u2212", "-"))
    except ValueError:
        return None
    return number if math.isfinite(number) and "_" not in text else None


def canonical_text(cell: Any) -> str:
    """Return a cell as text, with one spelling for 1, 1.0 and "01"."""
    text = str(cell).strip()
    number = _number_in(text)
    return text if number is None else f"{number:.15g}"


def canonical_texts(cells: Sequence[Any]) -> list[str | None]:
    """Return the `canonical_text` of each cell of a column, or None where it is missing."""
    return [text and canonical_text(text) for text in texts_of(cells)]


def _is_out_of_range(code: float, others: Collection[float]) -> bool:
    """Return whether a value lies farther from the other values than they do from each other."""
    if len(others) < 2:
        return False
    low = min(others)
    high = max(others)
    is_only_negative = code < 0 <= low and (low >= 1 or code in _UNMISTAKABLE_CODES)
    return is_only_negative or max(low - code, code - high) > high - low


def missing_codes_among(values: Array) -> list[float]:
    """Return the usual codes for missing, such as 999, that lie far from the other values."""
    is_code = np.isin(values, list(_UNMISTAKABLE_CODES))
    others = values[~is_code & ~np.isnan(values)]
    return [code for code in np.unique(values[is_code]) if _is_out_of_range(code, others)]


def _without_missing_codes(
    name: str, texts: list[str | None], is_declared_category: bool
) -> list[str | None]:
    """Replace codes such as 999 by None, and warn of those that may be real values."""
    counts = Counter(text for text in texts if text is not None)
    numbers = {text: number for text in counts if (number := _number_in(text)) is not None}
    codes = {t: n for t, n in numbers.items() if n in _UNMISTAKABLE_CODES | _POSSIBLE_CODES}
    others = [number for text, number in numbers.items() if text not in codes]
    stands_among_words = len(counts) - len(codes) >= 2 and not others
    dropped = set()
    for text, code in codes.items():
        # A code that is nearer to the real values than this one may itself be one of them.
        nearer = [other for other in codes.values() if 0 < other < code / 5]
        if not (stands_among_words or _is_out_of_range(code, others + nearer)):
            continue
        is_rare_among_codes = len(others) <= 3 and counts[text] <= counts.total() / 5
        found = f"The column {name!r} holds {text}, which is far from its other values"
        if code in _UNMISTAKABLE_CODES or (is_rare_among_codes and not is_declared_category):
            dropped.add(text)
            warn(
                f"{found} and is read as a code for a missing value. Write n/a in its place. If it "
                "is a real group, give it a name or another number."
            )
        else:
            warn(f"{found} and is read as a real value. If it means missing, write n/a instead.")
    return [None if text in dropped else text for text in texts]


def _warn_of_gross_outlier(name: str, numbers: Sequence[float | None]) -> None:
    """Warn of a value that lies so far from the others that it would decide a slope alone."""
    distinct = sorted({number for number in numbers if number is not None})
    if len(distinct) <= _MOST_CODES:
        return
    for extreme, others in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])):
        gap = max(others[0] - extreme, extreme - others[-1])
        if gap > 3 * (others[-1] - others[0]) and extreme not in _POSSIBLE_CODES:
            warn(
                f"The column {name!r} holds {extreme:g}, while its other values lie between "
                f"{others[0]:g} and {others[-1]:g}. Check that it is not a typing mistake or a "
                "code for a missing value."
            )


def _refuse_words_among_numbers(name: str, distinct: Sequence[str], words: Sequence[str]) -> None:
    if sum(_number_in(text.replace(",", ".")) is not None for text in distinct) > 2:
        raise InputError(
            f"The column {name!r} holds numbers, but also {words[0]!r}. Write each value as a "
            "plain number with a decimal point, or as n/a. If the numbers are codes for groups, "
            f"add --categorical {name}."
        )


def _refuse_unlike_spellings(name: str, distinct: Sequence[str]) -> None:
    spelling_of: dict[str, str] = {}
    for text in distinct:
        if (first := spelling_of.setdefault(text.casefold(), text)) != text:
            raise InputError(f"The column {name!r} has {first!r} and {text!r}. Spell them alike.")


def _guess_for_codes(name: str, codes: Sequence[str], is_covariate: bool) -> tuple[bool, str]:
    """Decide for a few whole numbers that nothing explains, and say that it is a guess."""
    ambiguous = f"The column {name!r} holds only the whole numbers {listed(codes, _MOST_CODES)}"
    # Categories fit any slope too, so they are the safe reading of a covariate.
    if is_covariate and len(codes) <= _MOST_CODES:
        warn(
            f"{ambiguous}, so it is read as a category. Add --continuous {name} to fit a slope "
            f"instead, or --categorical {name} to confirm."
        )
        return True, "it holds only a few whole numbers"
    warn(
        f"{ambiguous}, and is read as a number. If these are codes for groups, add --categorical "
        f"{name}. To confirm that it is a quantity, add --continuous {name}."
    )
    return False, "nothing says that its whole numbers are codes"


def _kind_of_numbers(
    name: str, counts: Mapping[str, int], hints: ColumnHints, is_covariate: bool
) -> tuple[bool, str]:
    """Return whether a column of nothing but numbers is a category, and why."""
    numbers = sorted(map(float, counts))
    is_few = len(numbers) <= _MOST_CODES
    are_codes = all(map(float.is_integer, numbers)) and 2 * len(numbers) <= sum(counts.values())
    if len(numbers) <= 2:
        return True, "it has only two values"
    if hints.declares(name, "Levels") and is_covariate:
        return True, "its JSON description has Levels"
    if hints.declares(name, "Units"):
        return False, "its JSON description has Units"
    if are_codes and names_a_category(name):
        return True, "its name is that of a category"
    if names_a_quantity(name):
        return False, "its name is that of a quantity"
    # The Levels of a long clinical scale only describe its grades.
    if hints.declares(name, "Levels") and is_few:
        return True, "its JSON description has Levels"
    is_numbered_from_one = numbers == list(range(1, len(numbers) + 1))
    repeats_heavily = _MANY_REPEATS * len(numbers) <= sum(counts.values())
    if are_codes and (is_few or is_numbered_from_one or repeats_heavily):
        return _guess_for_codes(name, sorted(counts, key=float), is_covariate)
    return False, "it holds many different numbers"


def _kind_of(
    name: str, counts: Mapping[str, int], hints: ColumnHints, is_covariate: bool
) -> tuple[bool, str]:
    """Return whether a column is a category, and why. `counts` has each value's occurrences."""
    words = sorted(text for text in counts if _number_in(text) is None)
    if name in hints.categorical:
        return True, "it was named as categorical"
    if name in hints.continuous and words:
        raise InputError(
            f"The column {name!r} was named as continuous, but holds {words[0]!r}. Write each "
            "value as a plain number with a decimal point, or as n/a."
        )
    if name in hints.continuous:
        return False, "it was named as continuous"
    if not words:
        return _kind_of_numbers(name, counts, hints, is_covariate)
    if not (names_a_category(name) or hints.declares(name, "Levels")):
        _refuse_words_among_numbers(name, list(counts), words)
    return True, "it holds words"


def read_variable(
    name: str, cells: Sequence[Any], hints: ColumnHints, *, is_covariate: bool
) -> Variable:
    """Read a column's cells, one for each scan, and warn wherever its meaning had to be guessed."""
    texts = _without_missing_codes(name, canonical_texts(cells), name in hints.categorical)
    counts = Counter(text for text in texts if text is not None)
    if not counts:
        raise InputError(f"The column {name!r} is n/a for everyone. Fill it in, or leave it out.")
    is_category, reason = _kind_of(name, counts, hints, is_covariate)
    if not is_category:
        numbers = [None if text is None else float(text) for text in texts]
        _warn_of_gross_outlier(name, numbers)
        return Variable(name, numbers, [], reason)
    levels = sorted(counts)
    _refuse_unlike_spellings(name, levels)
    if all(_number_in(level) is not None for level in levels):
        levels.sort(key=float)
    return Variable(name, texts, levels, reason)
