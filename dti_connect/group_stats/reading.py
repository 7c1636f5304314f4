"""Build a design from a table with a row for each scan, and from the columns that a user names."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..errors import InputError, warn
from ..io.documents import did_you_mean
from ..wording import listed
from .checks import check_control_group, check_design
from .column_names import names_the_baseline, names_the_controls
from .design import Design
from .variables import ColumnHints, Variable, canonical_text, read_variable

Rows = Sequence[Mapping[str, Any]]

_MOST_NAMED = 5


class _Selection:
    """The scans that are still in the analysis, while those that lack something are left out."""

    def __init__(self, rows: Rows) -> None:
        self._owner_of = [str(row["participant_id"]) for row in rows]
        self.scans = list(range(len(rows)))

    def values_by_participant(self, variable: Variable) -> dict[str, list[Any]]:
        """Return each participant's values, without the missing ones."""
        values: dict[str, list[Any]] = {self._owner_of[scan]: [] for scan in self.scans}
        for scan in self.scans:
            if variable.values[scan] is not None:
                values[self._owner_of[scan]].append(variable.values[scan])
        return dict(sorted(values.items()))

    def changing(self, variable: Variable) -> list[str]:
        """Return the participants whose scans differ in a variable."""
        values = self.values_by_participant(variable)
        return [participant for participant, own in values.items() if len(set(own)) > 1]

    def leave_out(self, participants: Sequence[str], because_they_lack: str) -> None:
        if participants:
            warn(
                f"The analysis leaves out {listed(participants, _MOST_NAMED)}, for lack of "
                f"{because_they_lack}."
            )
        unwanted = set(participants)
        self.scans = [scan for scan in self.scans if self._owner_of[scan] not in unwanted]
        if not self.scans:
            raise InputError(
                f"No participant is left who has {because_they_lack}. Fill in the table, or choose "
                "other columns."
            )

    def require(self, variable: Variable) -> None:
        """Leave out the participants who have no value of a variable."""
        values = self.values_by_participant(variable)
        lacking = [participant for participant, own in values.items() if not own]
        self.leave_out(lacking, f"a value in the column {variable.name!r}")

    def require_change(self, variable: Variable) -> None:
        """Leave out the participants who cannot be compared with themselves."""
        reference = variable.levels[:1]
        values = self.values_by_participant(variable)
        lacking = [
            participant
            for participant, own in values.items()
            if len(set(own)) < 2 or not set(reference) <= set(own)
        ]
        needed = f"scans at two values of {variable.name!r}"
        self.leave_out(lacking, needed + "".join(f", one of them {level!r}" for level in reference))

    def warn_of_gaps(self, variable: Variable) -> None:
        """Warn where a score from one visit would be set against the scans of all visits."""
        n_scans = Counter(self._owner_of[scan] for scan in self.scans)
        values = self.values_by_participant(variable)
        if partial := [name for name, own in values.items() if len(own) < n_scans[name]]:
            warn(
                f"The column {variable.name!r} is filled in for only some of the scans of "
                f"{listed(partial, _MOST_NAMED)}, but all their scans are averaged. To use only "
                "the visit at which it was recorded, give --session-label."
            )

    def design(
        self, between: Variable | None, within: Variable | None, covariates: Sequence[Variable]
    ) -> Design:
        participants = sorted({self._owner_of[scan] for scan in self.scans})
        place = {participant: n for n, participant in enumerate(participants)}
        return Design(
            participants=participants,
            scans=self.scans,
            owners=[place[self._owner_of[scan]] for scan in self.scans],
            between=between and between.of_scans(self.scans),
            within=within and within.of_scans(self.scans),
            covariates=[covariate.of_scans(self.scans) for covariate in covariates],
        )


def _read_variables(
    rows: Rows, tested: Sequence[str], covariates: Sequence[str], hints: ColumnHints
) -> list[Variable]:
    names = [*tested, *covariates]
    for name in (*names, *hints.categorical, *hints.continuous):
        if name not in rows[0]:
            advice = did_you_mean(name, map(str, rows[0]))
            raise InputError(f"The table has no column {name!r}. {advice}")
        if names.count(name) > 1:
            raise InputError(
                f"The column {name!r} is named twice among the tested columns and the covariates. "
                "Name it once."
            )
        if name in hints.categorical and name in hints.continuous:
            raise InputError(f"The column {name!r} cannot be both categorical and continuous.")
    return [
        read_variable(name, [row[name] for row in rows], hints, is_covariate=name in covariates)
        for name in names
    ]


def split_interaction(compare: str, columns: Mapping[str, Any]) -> list[str]:
    """Return the one column that `compare` names, or the two of an interaction ``visit:group``."""
    if compare in columns:
        return [compare]
    if "*" in compare:
        raise InputError(
            f"There is no column {compare!r}. Write an interaction with a colon, as "
            f"{compare.replace('*', ':')}."
        )
    return [name.strip() for name in compare.split(":", 1)]


def _is_tested_within(variable: Variable, selection: _Selection) -> bool:
    """Return whether a column is one that changes between the visits of this study."""
    changing = selection.changing(variable)
    if not changing:
        return False
    values = [own for own in selection.values_by_participant(variable).values() if own]
    if variable.levels:
        if 2 * len(changing) >= sum(len(own) > 1 for own in values):
            return True
        raise InputError(
            f"The column {variable.name!r} differs between the scans of "
            f"{listed(changing, _MOST_NAMED)}, but not between those of most other participants. "
            "Correct the table, choose one visit with --session-label, or leave those participants "
            "out with --exclude."
        )
    all_start_alike = len({min(own) for own in values}) == 1
    if all_start_alike or 2 * len(changing) >= len(values):
        return True
    warn(
        f"The column {variable.name!r} changes between scans in only {len(changing)} of the "
        f"{len(values)} participants, so it is compared between participants, by their means. To "
        "test it within participants, choose those with several scans by --participant-label."
    )
    return False


def _level_named_like(variable: Variable, hints: ColumnHints, is_within: bool) -> str | None:
    """Return the first level whose name or description means the controls or the baseline."""
    for level in variable.levels:
        for text in (level, hints.meaning_of(variable.name, level)):
            if names_the_controls(text) or (is_within and names_the_baseline(text)):
                return level
    return None


def _chosen_levels(references: Sequence[Any], variables: Sequence[Variable]) -> dict[str, str]:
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


def _with_reference(
    variable: Variable, chosen: Mapping[str, str], hints: ColumnHints, *, is_within: bool
) -> Variable:
    level = chosen.get(variable.name) or _level_named_like(variable, hints, is_within)
    return variable.with_reference(level) if level else variable


def _split_by_role(
    tested: Sequence[Variable], selection: _Selection
) -> tuple[list[Variable], list[Variable]]:
    """Return the variables that are tested between participants, and those tested within."""
    within = [variable for variable in tested if _is_tested_within(variable, selection)]
    between = [variable for variable in tested if variable not in within]
    if len(tested) == 2 and len(within) != 1:
        which = "both change" if within else "neither changes"
        raise InputError(
            "An interaction needs one column that changes between a participant's scans and one "
            f"that does not, but of {tested[0].name!r} and {tested[1].name!r}, {which}. For other "
            "interactions, fit your own model to wide.tsv."
        )
    return between, within


def read_design(
    rows: Rows,
    compare: str,
    covariates: Sequence[str] = (),
    hints: ColumnHints | None = None,
    references: Sequence[Any] = (),
) -> Design:
    """Build and check the design of a comparison.

    Parameters
    ----------
    rows : sequence of mappings
        One for each scan, with its ``participant_id`` and the columns that are named here.
    compare : str
        The column to test, or two columns joined by a colon for their interaction.
    covariates : sequence of str
        The columns to adjust for.
    hints : ColumnHints, optional
        Which columns the user has declared as categories or as numbers.
    references : sequence
        The group or visit that the others are compared with, if its name does not show it.
    """
    hints = hints or ColumnHints()
    names = split_interaction(compare, rows[0])
    variables = _read_variables(rows, names, covariates, hints)
    tested = variables[: len(names)]
    adjusted = variables[len(names) :]
    selection = _Selection(rows)
    chosen = _chosen_levels(references, tested)
    betweens, withins = _split_by_role(tested, selection)
    between = next((_with_reference(v, chosen, hints, is_within=False) for v in betweens), None)
    within = next((_with_reference(v, chosen, hints, is_within=True) for v in withins), None)

    if within:
        changing = [covariate for covariate in adjusted if selection.changing(covariate)]
        selection.scans = [
            scan
            for scan in selection.scans
            if all(variable.values[scan] is not None for variable in (within, *changing))
        ]
        selection.require_change(within)
    # What does not change cancels out of a participant's change, and so may be missing.
    for variable in (between, *adjusted) if between else ():
        selection.require(variable)
        if not within:
            selection.warn_of_gaps(variable)
    design = selection.design(between, within, adjusted)
    for name, level in chosen.items():
        if not any(v.name == name and level in v.levels for v in design.tested_variables):
            raise InputError(
                f"No participant is left in the reference group {level!r} of {name!r}."
            )
    check_design(design)
    return design


def read_control_design(
    rows: Rows,
    column: str,
    covariates: Sequence[str] = (),
    hints: ColumnHints | None = None,
    references: Sequence[Any] = (),
) -> Design:
    """Build the design in which each participant is set against the controls.

    The parameters are those of `read_design`. The controls are the first level of the result's
    `between`, and the other groups may be as small as one patient.
    """
    hints = hints or ColumnHints()
    hints = replace(hints, categorical=[*hints.categorical, column])
    groups, *adjusted = _read_variables(rows, [column], covariates, hints)
    groups = replace(groups, reason="it says who the controls are")
    selection = _Selection(rows)
    if changing := selection.changing(groups):
        raise InputError(
            f"The column {column!r} differs between the scans of {listed(changing, _MOST_NAMED)}, "
            "so it does not say who the controls are. Choose one visit with --session-label."
        )
    controls = _chosen_levels(references, [groups]).get(column)
    controls = controls or _level_named_like(groups, hints, is_within=False)
    if controls is None:
        sizes = Counter(own[0] for own in selection.values_by_participant(groups).values() if own)
        controls = max(groups.levels, key=sizes.__getitem__)
        warn(
            f"No group of {column!r} is named like 'control', so the largest, {controls!r}, is "
            "taken for the controls. To choose, add --reference and the name of their group."
        )
    for variable in (groups, *adjusted):
        selection.require(variable)
        selection.warn_of_gaps(variable)
    design = selection.design(groups.with_reference(controls), None, adjusted)
    check_control_group(design, controls)
    return design
