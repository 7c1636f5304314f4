"""Build a design from a table with a row for each scan, and from the columns that a user names."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import median, pstdev
from typing import Any

from ..errors import InputError, warn
from ..io.documents import did_you_mean
from ..wording import listed
from .checks import check_control_group, check_design
from .design import Design
from .references import chosen_levels, level_named_like_reference, with_reference
from .variables import ColumnHints, Variable, read_variable

Rows = Sequence[Mapping[str, Any]]

_MOST_NAMED = 5
_MOST_DROPOUTS = 0.8
"""The share of the participants with one value who must have the same, to pass for dropouts."""
_NEGLIGIBLE_CHANGE = 0.02
"""As a share of the SD between participants: a week of age in a cohort of adults is far less."""
_SHORTEST_FOLLOW_UP = 0.25
"""As a share of the median. A slope over a shorter span is mostly noise, and swamps the others."""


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

    def require_change(self, variable: Variable, covariates: Sequence[Variable]) -> None:
        """Keep the scans and the participants that can be compared within participants."""
        changing = [covariate for covariate in covariates if self.changing(covariate)]
        everyone = list(self.values_by_participant(variable))
        self.scans = [
            scan
            for scan in self.scans
            if all(each.values[scan] is not None for each in (variable, *changing))
        ]
        reference = variable.levels[:1]
        values = self.values_by_participant(variable)
        usable = {
            participant
            for participant, own in values.items()
            if len(set(own)) > 1 and set(reference) <= set(own)
        }
        needed = f"scans at two values of {variable.name!r}"
        if reference:
            needed += f", one of them {reference[0]!r}"
        if changing:
            needed += f", each with a value of {listed([repr(each.name) for each in changing])}"
        self.leave_out([name for name in everyone if name not in usable], needed)

    def require_follow_up(self, variable: Variable) -> None:
        """Leave out the participants over whose scans a number changes far less than is usual."""
        values = self.values_by_participant(variable)
        spans = {participant: max(own) - min(own) for participant, own in values.items()}
        least = _SHORTEST_FOLLOW_UP * median(spans.values())
        self.leave_out(
            [participant for participant, span in spans.items() if span < least],
            f"a change of at least {least:.3g} in {variable.name!r}, which a slope needs here",
        )

    def keep_equally_many_scans(self) -> None:
        """Keep each participant's first scan alone, unless all have the same number of scans."""
        n_scans = Counter(self._owner_of[scan] for scan in self.scans)
        if len(set(n_scans.values())) > 1:
            warn(
                "The deviations use only each participant's first scan. Some participants have "
                "more scans than others, and a mean of several would vary less than one scan does."
            )
            first_scans = {self._owner_of[scan]: scan for scan in reversed(self.scans)}
            self.scans = sorted(first_scans.values())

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
    # Those who dropped out all have the first visit's value, however many they are.
    of_unchanged = Counter(own[0] for own in values if len(set(own)) == 1)
    is_dropout = max(of_unchanged.values(), default=0) >= _MOST_DROPOUTS * of_unchanged.total()
    changes_widely = is_dropout or 2 * len(changing) >= len(values)
    if variable.levels:
        if changes_widely and 2 * len(changing) >= sum(len(own) > 1 for own in values):
            return True
        raise InputError(
            f"The column {variable.name!r} differs between the scans of "
            f"{listed(changing, _MOST_NAMED)}, but not between those of most other participants. "
            "Correct the table, choose one visit with --session-label, or leave those participants "
            "out with --exclude."
        )
    usual_change = median(max(own) - min(own) for own in values if len(set(own)) > 1)
    if usual_change < _NEGLIGIBLE_CHANGE * pstdev(own[0] for own in values):
        warn(
            f"The column {variable.name!r} hardly changes between a participant's scans, so it is "
            "compared between participants, by their means."
        )
        return False
    if not changes_widely:
        warn(
            f"The column {variable.name!r} changes between scans in only {len(changing)} of the "
            f"{len(values)} participants, so it is compared between participants, by their means. "
            "To test it within participants, choose those with several scans by "
            "--participant-label."
        )
    return changes_widely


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
    chosen = chosen_levels(references, tested)
    betweens, withins = _split_by_role(tested, selection)
    between = next((with_reference(v, chosen, hints, is_within=False) for v in betweens), None)
    within = next((with_reference(v, chosen, hints, is_within=True) for v in withins), None)

    if within:
        selection.require_change(within, adjusted)
    if within and not within.levels:
        selection.require_follow_up(within)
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
    controls = chosen_levels(references, [groups]).get(column)
    controls = controls or level_named_like_reference(groups, hints, is_within=False)
    if controls is None:
        sizes = Counter(own[0] for own in selection.values_by_participant(groups).values() if own)
        controls = max(groups.levels, key=sizes.__getitem__)
        warn(
            f"No group of {column!r} is named like 'control', so the largest, {controls!r}, is "
            "taken for the controls. To choose, add --reference and the name of their group."
        )
    selection.require(groups)
    selection.keep_equally_many_scans()
    for variable in (groups, *adjusted):
        selection.require(variable)
        selection.warn_of_gaps(variable)
    design = selection.design(groups.with_reference(controls), None, adjusted)
    check_control_group(design, controls)
    return design
