"""What the name of a column, or of one of its values, says about its meaning."""

import re
from itertools import takewhile

_SITE_WORDS = {
    "site",
    "centre",
    "center",
    "scanner",
    "batch",
    "hospital",
    "institution",
    "clinic",
    "device",
}
_BINNING_WORDS = {"group", "grp", "category", "class", "type", "band", "bin"}
"""These make a category even of a quantity, as in ``age_group``."""
_CATEGORY_WORDS = {
    *_BINNING_WORDS,
    *("dx", "diagnosis", "diag", "arm", "condition", "treatment", "status"),
    *("subtype", "genotype", "cohort", "study", "dataset"),
    *("sex", "gender", "race", "ethnicity", "handedness", "country", "city", "location"),
    *("vendor", "manufacturer", "coil", "protocol", "sequence", "shells", "version"),
    *("session", "ses", "visit", "timepoint", "wave"),
}
_QUANTITY_WORDS = {
    *("age", "years", "year", "yrs", "months", "weeks", "days", "time", "duration"),
    *("dose", "score", "total", "count", "severity", "education", "schooling", "iq", "directions"),
    *("distance", "size", "volume", "mm"),
}
_CODE_SUFFIX = re.compile(r"(?<=[a-z]{2}) ?(id|idx|index|code|no|nr|num|number|name|label)$")
_PREPOSITIONS = {"at", "since", "from", "to", "after", "before", "per", "in", "of"}

_CONTROLS = {"control", "controls", "ctrl", "ctl", "con", "cn", "hc", "healthy", "nc", "td"}
_BASELINES = {
    *("pre", "before", "baseline", "base", "bl", "test", "initial", "first", "screening"),
    *("off", "placebo", "sham", "untreated"),
}
_AFTERWARDS = {"post", "after", "re", "follow", "followup"}


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[a-z]+", spaced.lower())


def _subject_words(name: str) -> list[str]:
    """Return what a name is about: "site" for ``SiteID``, and "age" for ``age_at_diagnosis``."""
    words = takewhile(lambda word: word not in _PREPOSITIONS, _words(name))
    return _CODE_SUFFIX.sub("", " ".join(words)).split()


def names_a_quantity(column: str) -> bool:
    """Return whether a column's name, such as ``age`` or ``dose_mg``, is that of a quantity."""
    return bool(_QUANTITY_WORDS.intersection(_words(column)))


def names_a_site(column: str) -> bool:
    """Return whether a column's name says that it holds the site or the scanner."""
    words = {word.removesuffix("s") for word in _subject_words(column)}
    return bool(words & _SITE_WORDS) and not names_a_quantity(column)


def names_a_category(column: str) -> bool:
    """Return whether a column's name, such as ``site`` or ``age_group``, is that of a category."""
    endings = _BINNING_WORDS if names_a_quantity(column) else _CATEGORY_WORDS
    return names_a_site(column) or bool(endings.intersection(_subject_words(column)[-1:]))


def may_name_participants(column: str) -> bool:
    """Return whether a column's name, such as ``PTID`` or ``subject_number``, may be an ID's."""
    words = _words(column)
    has_id_word = any(word.startswith(("subj", "participant")) for word in words)
    return (has_id_word or "".join(words).endswith("id")) and not names_a_category(column)


def likeness_to_controls(value: str) -> int:
    """Return 2 for a name such as "HC" or "healthy volunteer", 1 for "disease control", else 0."""
    if value.lower() in _CONTROLS or re.search(r"(?<![a-z])(?<!non.)healthy", value, re.I):
        return 2
    return int(bool(re.search(r"(?<![a-z])(?<!non.)control(?!led)", value, re.I)))


def likeness_to_baseline(value: str) -> int:
    """Return 2 for a name such as "ses-pre", 1 for one such as "off medication", else 0."""
    words = _words(value.removeprefix("ses-"))
    if _AFTERWARDS.intersection(words):
        return 0
    if any(re.match(r"pre(op|treat|test|surg|scan)", word) for word in words):
        return 2
    return 0 if _BASELINES.isdisjoint(words) else 1 + (len(words) == 1)
