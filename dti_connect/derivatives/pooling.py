"""Decide which results may be pooled."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ..declarations import declared
from ..errors import InputError, warn
from ..io.config import flattened
from ..io.documents import did_you_mean
from ..io.naming import entities_of
from ..settings import Settings
from .results import Result, recorded_settings


def without(
    results: Sequence[Result], exclusions: Sequence[str], known: Sequence[str]
) -> list[Result]:
    """Leave out the results that have all the entities of an exclusion.

    One that matches nothing, and is not a `known` person, is taken for a typing mistake.
    """
    kept = list(results)
    for name in exclusions:
        wanted = entities_of(Path(name.rstrip("/"))).items()
        matched = [result for result in results if entities_of(Path(result.name)).items() >= wanted]
        if not matched and name not in known:
            choices = {text for result in results for text in (result.name, result.participant)}
            raise InputError(
                f"Cannot exclude {name}: there is no such result or file. "
                f"{did_you_mean(name, choices)}"
            )
        kept = [result for result in kept if result not in matched]
    return kept


def _comparable(result: Result, section: str) -> dict[str, str]:
    values = flattened(result.record.get(section, {}), section)
    if section == "Settings":
        for key, field, usage in declared(Settings):
            if usage.pools:
                values.pop(f"Settings.{key}", None)
            elif key.partition(".")[0] in result.record[section]:
                # A result from before a setting existed was made as its default would make it.
                values.setdefault(f"Settings.{key}", field.default)
    return {key: str(value) for key, value in values.items()}


def _first_difference(results: Sequence[Result], section: str) -> str:
    first = _comparable(results[0], section)
    for other in results[1:]:
        values = _comparable(other, section)
        for key in (key for key in {**first, **values} if first.get(key) != values.get(key)):
            what = key.removeprefix("Settings.")
            sides = ((results[0], first), (other, values))
            return f"{what} is " + " but ".join(
                f"{v.get(key, 'unset')[:60]} for {r.name}" for r, v in sides
            )
    return ""


def unmet_request(results: Sequence[Result], settings: Settings) -> str:
    """The first setting that was asked for, and that one of the results was not made with."""
    for result in results:
        name, made = result.scheme.name, _comparable(result, "Settings")
        asked, usual = (
            flattened(recorded_settings(s, name), "Settings") for s in (settings, Settings())
        )
        for key, value in asked.items():
            if value != usual.get(key, value) and made.get(key, str(value)) != str(value):
                return (
                    f"{key.removeprefix('Settings.')} is {made[key]} for {result.name}, not {value}"
                )
    return ""


def pool_results(results: Sequence[Result], *, allow_mixed: bool) -> list[list[Result]]:
    """Split results by scheme, and check that those of each were made alike."""
    pools: dict[str, list[Result]] = defaultdict(list)
    for result in results:
        pools[result.record["Scheme"]["name"]].append(result)
    for name, pool in pools.items():
        spaces = sorted({result.template_space for result in pool})
        clash = _first_difference(pool, "Scheme")
        if len(spaces) > 1:
            clash = f"they lie in {' and '.join(spaces)}"
        if clash:
            raise InputError(
                f"The {name} results cannot be pooled: {clash}. Run them again alike, or "
                "--exclude some."
            )
        if difference := _first_difference(pool, "Settings"):
            if not allow_mixed:
                raise InputError(
                    f"The {name} results were made with different settings: {difference}. Run them "
                    "again alike, --exclude some, or pool them knowingly with "
                    "--allow-mixed-settings."
                )
            warn(f"Pooling {name} results of different settings: {difference}.")
        if other_software := _first_difference(pool, "Software"):
            warn(f"The {name} results were made with different software: {other_software}.")
        if len({result.anatomy_source for result in pool}) > 1:
            sources = "; ".join(sorted({result.anatomy_source for result in pool}))
            warn(
                f"The {name} results rest on different kinds of anatomy ({sources}), which biases "
                "their volumes."
            )
        names = {result.name for result in pool}
        for result in pool:
            if (shorter := result.name.rpartition("_")[0]) in names:
                warn(
                    f"{result.name} may be an earlier result of a part of {shorter}. If so, "
                    "--exclude it."
                )
        models = {(result.model.get("fibres"), result.model.get("diffusivity")) for result in pool}
        if len(models) > 1 and not difference:
            warn(
                f"The {name} results come from different models, chosen by their acquisitions: "
                "see fibres in the quality table."
            )
    return list(pools.values())
