"""What the name of a column, or of one of its values, says about its meaning."""

import re

_SITE_WORDS = {"site", "centre", "center", "scanner", "batch", "hospital", "institution", "clinic"}
_CATEGORY_WORDS = {
    *_SITE_WORDS,
    *("group", "grp", "dx", "diagnosis", "diag", "arm", "condition", "treatment", "status"),
    *("type", "subtype", "category", "class", "genotype", "cohort", "study", "dataset"),
    *("sex", "gender", "race", "ethnicity", "handedness", "country", "city", "location"),
    *("vendor", "manufacturer", "coil", "protocol", "sequence", "shells", "version"),
    *("session", "ses", "visit", "timepoint", "wave"),
}
_QUANTITY_WORDS = {
    *("age", "years", "year", "yrs", "months", "weeks", "days", "time", "duration"),
    *("dose", "score", "total", "count", "severity", "education", "schooling", "iq", "directions"),
}
_CODE_SUFFIX = re.compile(r"(?<=[a-z]{2}) ?(id|code|no|nr|num|number)$")
_PREPOSITIONS = {"at", "since", "from", "to", "after", "before", "per", "in"}

_CONTROLS = {"control", "controls", "ctrl", "ctl", "con", "cn", "hc", "healthy", "nc", "td"}
_BASELINES = {"pre", "before", "baseline", "base", "bl", "off", "placebo", "sham", "untreated"}


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[a-z]+", spaced.lower())


def _last_word(name: str) -> str:
    """Return what a name is about: "site" for ``SiteID``, but nothing for ``age_at_diagnosis``."""
    words = _CODE_SUFFIX.sub("", " ".join(_words(name))).split()
    return words[-1] if words and not _PREPOSITIONS.intersection(words) else ""


def names_a_category(column: str) -> bool:
    """Return whether a column's name, such as ``site`` or ``age_group``, is that of a category."""
    return _last_word(column) in _CATEGORY_WORDS


def names_a_site(column: str) -> bool:
    """Return whether a column's name says that it holds the site or the scanner."""
    return _last_word(column) in _SITE_WORDS


def names_a_quantity(column: str) -> bool:
    """Return whether a column's name, such as ``age`` or ``dose_mg``, is that of a quantity."""
    return bool(_QUANTITY_WORDS.intersection(_words(column)))


def names_the_controls(value: str) -> bool:
    """Return whether a group's name, such as ``HC`` or ``healthy volunteer``, means controls."""
    if value.lower() in _CONTROLS:
        return True
    return bool(re.search(r"(?<![a-z])(?<!non.)(control|healthy)", value, re.IGNORECASE))


def names_the_baseline(value: str) -> bool:
    """Return whether a visit's name, such as ``ses-pre``, means the one before any treatment."""
    words = _words(value)
    is_pretreatment = any(re.match(r"pre(op|treat|test|surg|scan)", word) for word in words)
    return is_pretreatment or bool(_BASELINES.intersection(words))
