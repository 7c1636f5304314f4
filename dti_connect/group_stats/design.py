"""The design of a comparison, and the contrasts that it tests.

Every test has one value for each participant. Between participants that is the mean of their scans.
Within participants it is their change from the reference visit, or their slope over a number such
as years. An interaction is then a comparison of those changes between participants.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .linear_model import Array
from .summaries import column_means, participant_means, participant_slopes
from .variables import Variable

MIN_GROUP_SIZE = 3


@dataclass(frozen=True, eq=False)
class Contrast:
    """One hypothesis, which is tested on every measure. Matrices have a row per participant."""

    label: str
    short_name: str
    """The group or visit that sets it apart from the design's other contrasts."""
    tested: Array
    nuisance: Array
    owners: list[int]
    """For each scan of the design: the number of its participant."""
    predictor: Array | None
    """Within participants: for each scan, the value of what changes, or NaN if it is not used."""
    groups: list[NDArray[np.bool_]]
    """The members of each group that is compared, the reference first."""
    is_score: bool = False

    def summarise(self, values: Array) -> Array:
        """Reduce (scans, measures) values to the (participants, measures) that are tested."""
        if self.predictor is None:
            return participant_means(values, self.owners)
        return participant_slopes(values, self.owners, self.predictor)

    def usable_participants(self) -> NDArray[np.bool_]:
        """Return, for each participant, whether they have the scans that the contrast needs."""
        return ~np.isnan(self.summarise(np.zeros((len(self.owners), 1)))[:, 0])

    def reference_mean(self, values: Array) -> Array:
        """Return, for each measure, the mean that the effect can be set against."""
        summaries = self.summarise(values)
        if self.groups:
            return column_means(summaries[self.groups[0]])
        if self.is_score or self.predictor is None:
            return column_means(summaries)
        # The start of each participant's own line, which for two visits is the reference visit.
        elapsed = (self.predictor - np.nanmin(self.predictor))[:, None]
        at_start = values - elapsed * summaries[self.owners]
        return column_means(participant_means(at_start, self.owners))


@dataclass(frozen=True)
class Design:
    """Who is compared, by what, and adjusted for what, in plain values that a step can take."""

    participants: list[str]
    scans: list[int]
    """The rows of the table that are used. Each variable has a value for each of them."""
    owners: list[int]
    """For each of those scans: the place of its participant in `participants`."""
    between: Variable | None
    """The groups or the score that are compared between participants."""
    within: Variable | None
    """What changes within participants. With `between` too, their interaction is tested."""
    covariates: list[Variable]

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Design":
        """Rebuild a design from what `dataclasses.asdict` made of it."""
        return cls(
            participants=content["participants"],
            scans=content["scans"],
            owners=content["owners"],
            between=content["between"] and Variable(**content["between"]),
            within=content["within"] and Variable(**content["within"]),
            covariates=[Variable(**covariate) for covariate in content["covariates"]],
        )

    @property
    def tested_variables(self) -> list[Variable]:
        return [variable for variable in (self.within, self.between) if variable]

    @property
    def name(self) -> str:
        """What is tested, as it is written after ``--compare``."""
        return ":".join(variable.name for variable in self.tested_variables)

    def members(self, variable: Variable, level: str) -> NDArray[np.bool_]:
        """Return, for each participant, whether any of their scans has this level."""
        has_level = [value == level for value in variable.values]
        return np.bincount(self.owners, has_level) > 0

    def by_participant(self, variable: Variable) -> Array:
        """Return a variable's columns of the model, averaged over each participant's scans."""
        return participant_means(variable.columns(), self.owners)

    def covariate_columns(self, covariate: Variable, predictor: Array | None) -> Array:
        """Return the (participants, n) columns by which a covariate enters a contrast's model."""
        means = self.by_participant(covariate)
        if not covariate.levels:
            means -= column_means(means)  # a date or a volume would swamp the intercept
        if predictor is None:
            return means
        changes = np.nan_to_num(participant_slopes(covariate.columns(), self.owners, predictor))
        changes = changes[:, np.abs(changes).max(axis=0) > 1e-9 * np.abs(means).max(axis=0)]
        return np.column_stack([changes, means]) if self.between else changes

    def _changes(self) -> Iterator[tuple[str, str, Array | None]]:
        """Yield the label, the short name and the predictor of each summary of the scans."""
        within = self.within
        if within is None:
            yield "", "", None
        elif not within.levels:
            yield f"for each unit of {within.name}", "", within.columns()[:, 0]
        else:
            reference, *others = within.levels
            for level in others:
                coding = {reference: 0.0, level: 1.0}
                predictor = np.array([coding.get(value, np.nan) for value in within.values])
                yield f"{within.name} {level} less {within.name} {reference}", level, predictor

    def _between_participants(self, between: Variable, of_mean: Contrast) -> Iterator[Contrast]:
        """Yield the contrasts of a score, or of the groups overall and each with the reference."""
        name = between.name
        columns = self.by_participant(between)
        nuisance = np.column_stack([of_mean.tested, of_mean.nuisance])
        base = replace(of_mean, short_name="", nuisance=nuisance)
        if not between.levels:
            score = columns - columns.mean()
            yield replace(base, label=f"for each unit of {name}", tested=score, is_score=True)
            return
        reference, *others = between.levels
        members = [self.members(between, level) for level in between.levels]
        if len(others) > 1:
            label = f"any difference between the groups of {name}"
            yield replace(base, label=label, short_name="overall", tested=columns, groups=members)
        for n, level in enumerate(others):
            yield replace(
                base,
                label=f"{name} {level} less {name} {reference}",
                short_name=level,
                tested=columns[:, [n]],
                nuisance=np.column_stack([nuisance, np.delete(columns, n, axis=1)]),
                groups=[members[0], members[n + 1]],
            )

    def contrasts(self) -> list[Contrast]:
        """Return every hypothesis of the design, in the order of the table of results."""
        contrasts = []
        intercept = np.ones((len(self.participants), 1))
        for change, visit, predictor in self._changes():
            columns = [self.covariate_columns(each, predictor) for each in self.covariates]
            nuisance = np.column_stack([intercept[:, :0], *columns])
            label = f"{change}, within participants"
            of_mean = Contrast(label, visit, intercept, nuisance, self.owners, predictor, [])
            if not self.between:
                contrasts.append(of_mean)
                continue
            for contrast in self._between_participants(self.between, of_mean):
                label = f"change ({change}): {contrast.label}" if change else contrast.label
                short_name = f"{visit} {contrast.short_name}".strip()
                contrasts.append(replace(contrast, label=label, short_name=short_name))
        return contrasts
