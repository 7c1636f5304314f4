"""Refuse designs that cannot be tested, and warn of those that may mislead."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from ..errors import InputError, warn
from ..wording import counted, listed
from .column_names import names_a_site
from .design import MIN_GROUP_SIZE, Contrast, Design
from .linear_model import (
    MIN_RESIDUAL_DF,
    Array,
    RobustTest,
    is_collinear,
    orthonormal_basis,
    rank,
    residuals_of,
)
from .variables import Variable, canonical_texts

_SMALL_GROUP = 8
_CONFOUND_P = 0.05


def _check_it_varies(variable: Variable, design: Design, cure: str) -> None:
    if len(set(variable.values) - {None}) < 2:
        raise InputError(
            f"The column {variable.name!r} is the same for all "
            f"{counted(len(design.participants), 'participant')} who can be compared. {cure}"
        )


def _check_group_sizes(variable: Variable, design: Design) -> None:
    sizes = {level: int(design.members(variable, level).sum()) for level in variable.levels}
    smallest = min(sizes, key=sizes.__getitem__)
    found = (
        f"The group {smallest!r} of the column {variable.name!r} has only "
        f"{counted(sizes[smallest], 'participant')}"
    )
    if sizes[smallest] < MIN_GROUP_SIZE:
        raise InputError(
            f"{found}, and a group needs at least {MIN_GROUP_SIZE}. Correct the value if it is a "
            "mistake, or leave the group out with --exclude. To set single patients against "
            "controls, use --deviations."
        )
    if sizes[smallest] < _SMALL_GROUP:
        warn(f"{found}, so only very large effects can be found.")


def _warn_of_lone_levels(covariate: Variable, design: Design) -> None:
    lone = [level for level in covariate.levels if design.members(covariate, level).sum() == 1]
    if lone:
        warn(
            f"Only one participant has the value {lone[0]!r} in the column {covariate.name!r}, and "
            "a category of one adds nothing to the analysis. Check that it is not a typing mistake "
            "or a code for a missing value."
        )


def _check_model(contrast: Contrast, design: Design) -> None:
    used = ~np.isnan(contrast.summarise(np.zeros((len(design.scans), 1)))[:, 0])
    tested = contrast.tested[used]
    needed = tested.shape[1] + contrast.nuisance.shape[1] + MIN_RESIDUAL_DF
    if used.sum() < needed:
        raise InputError(
            f"The test of {design.name!r} has {counted(used.sum(), 'participant')}, but its model "
            f"needs at least {needed}. Add participants, or use fewer covariates. A category costs "
            "one participant for each of its values."
        )
    model = np.ones((len(tested), 1))
    if design.between:
        model = np.column_stack([model, design.by_participant(design.between)[used]])
    names = [variable.name for variable in design.tested_variables]
    others = model[:, :1] if design.between else model[:, :0]
    n_compared = rank(model) - rank(others)
    for covariate in design.covariates:
        columns = design.covariate_columns(covariate, contrast.predictor)[used]
        repeats_others = not design.within and rank(np.column_stack([model, columns])) == rank(
            model
        )
        model = np.column_stack([model, columns])
        others = np.column_stack([others, columns])
        if repeats_others or rank(model) - rank(others) < n_compared:
            raise InputError(
                f"The column {covariate.name!r} is collinear with "
                f"{listed(list(map(repr, names)))}, so their effects cannot be told apart. Leave "
                "it out, and say so when you report."
            )
        names.append(covariate.name)
    if not RobustTest.is_estimable(tested, contrast.nuisance[used]):
        raise InputError(
            f"With these participants and covariates, the effect ({contrast.label}) rests on at "
            "most one participant, so it has no standard error. Use fewer covariates or groups."
        )


def check_design(design: Design) -> None:
    """Raise an InputError unless every contrast of the design can be tested."""
    for variable in design.tested_variables:
        _check_it_varies(variable, design, "Choose another column.")
        if variable.levels:
            _check_group_sizes(variable, design)
    for covariate in design.covariates if design.between else ():
        _check_it_varies(covariate, design, "Leave it out of the covariates.")
    for contrast in design.contrasts():
        _check_model(contrast, design)
    for covariate in design.covariates if design.between else ():
        _warn_of_lone_levels(covariate, design)


def check_control_group(design: Design, controls: str) -> None:
    """Raise an InputError unless the controls suffice to predict each participant's measures."""
    [groups] = design.tested_variables
    is_control = design.members(groups, controls)
    intercept = np.ones((len(is_control), 1))
    columns = [design.covariate_columns(covariate, None) for covariate in design.covariates]
    model = np.column_stack([intercept, *columns])
    needed = model.shape[1] + MIN_RESIDUAL_DF + 1  # each control is left out in turn
    if is_control.sum() < needed:
        raise InputError(
            f"The control group {controls!r} of the column {groups.name!r} has "
            f"{counted(is_control.sum(), 'participant')}, but --deviations needs at least {needed} "
            "for this model. Add controls, or use fewer covariates."
        )
    if rank(model[is_control]) < rank(model):
        warn(
            "Some participants have a value of a covariate, such as a site, whose effect the "
            "controls cannot show. Their deviations are n/a."
        )


def association_p(tested: Array, other: Array, baseline: Array) -> float:
    """Return the p of the F test that `other` predicts `tested` no better than `baseline` does.

    All three have a row for each participant, and `tested` has one column.
    """
    small = orthonormal_basis(baseline)
    large = orthonormal_basis(np.column_stack([baseline, other]))
    df_added = large.shape[1] - small.shape[1]
    df_left = len(tested) - large.shape[1]
    before = (residuals_of(tested, small) ** 2).sum()
    after = (residuals_of(tested, large) ** 2).sum()
    if min(df_added, df_left) < 1 or before < 1e-20:
        return 1.0
    f = max(before / max(after, 1e-30) - 1, 0) * df_left / df_added
    return float(special.fdtrc(df_added, df_left, f))


def _nuisance_variable(name: str, cells: Sequence[Any]) -> Variable:
    """Read a column of the acquisition. A scanner that is unknown counts as one more scanner."""
    texts = canonical_texts(cells)
    is_text = any(isinstance(cell, str) and text for cell, text in zip(cells, texts, strict=True))
    if is_text or names_a_site(name):
        values = [text or "unknown" for text in texts]
        return Variable(name, values, sorted(set(values)), "")
    return Variable(name, [text and float(text) for text in texts], [], "")


def _confounding(nuisance: Variable, contrast: Contrast) -> tuple[float, bool]:
    """Return the p of a nuisance's association with a contrast, and whether they are collinear."""
    other = contrast.summarise(nuisance.columns())
    known = ~np.isnan(other).any(axis=1)
    other = other[known]
    adjusted = contrast.nuisance[known]
    if not other.size or rank(np.column_stack([adjusted, other])) == rank(adjusted):
        return 1.0, False
    if len(contrast.groups) == 2:
        compared = (contrast.groups[0] | contrast.groups[1])[known]
    else:
        compared = np.ones(len(other), bool)
    tested = contrast.tested[known][compared]
    other = other[compared]
    is_between = bool(contrast.groups) or contrast.is_score
    baseline = np.ones((len(tested), int(is_between)))
    p = association_p(tested, other, baseline)
    return p, is_collinear(tested, np.column_stack([baseline, other]))


def warn_of_confounds(
    design: Design,
    rows: Sequence[Mapping[str, Any]],
    nuisances: Sequence[str] = (),
    shadowed: Collection[str] = (),
) -> None:
    """Warn of each nuisance that goes with the tested column and is not among the covariates.

    Any column that is named like a site or a scanner is checked besides `nuisances`. The `shadowed`
    nuisances cannot be named as covariates, because a column of the user's has the same name.
    """
    contrasts = [contrast for contrast in design.contrasts() if contrast.tested.shape[1] == 1]
    sites = [name for name in rows[0] if isinstance(name, str) and names_a_site(name)]
    tested = [variable.name for variable in design.tested_variables]
    for name in (name for name in dict.fromkeys([*nuisances, *sites]) if name not in tested):
        nuisance = _nuisance_variable(name, [rows[scan][name] for scan in design.scans])
        p, is_inseparable = min(_confounding(nuisance, contrast) for contrast in contrasts)
        p *= len(contrasts)
        if p >= _CONFOUND_P:
            continue
        if is_inseparable:
            cure = "No covariate can separate them."
        elif name in (covariate.name for covariate in design.covariates):
            cure = f"It is fitted as a slope, which is not enough. Add --categorical {name}."
        elif name in shadowed:
            cure = f"That is the scans' own {name}. Rename your column, and add both as covariates."
        else:
            cure = f"Add --covariates {name}."
        chance = "p < 0.001" if p < 1e-3 else f"p = {p:.3f}"
        warn(
            f"{design.name} is confounded with {name} ({chance}), which can cause an effect or "
            f"hide one. {cure}"
        )
