"""`compare_groups` against statsmodels, SciPy and exact enumeration."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.multitest import multipletests

from dti_connect import DataWarning, InputError, compare_groups
from dti_connect.group_stats.multiplicity import holm
from dti_connect.report.effects import mean_and_margin

pytestmark = pytest.mark.filterwarnings("ignore::dti_connect.DataWarning")
MEASURES = ["a", "b", "c"]


def cohort(n=36, seed=0):
    """Skewed measures that depend on age, and that vary more in the patients."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({
        "dx": np.repeat(["AD", "HC", "MCI"], [n // 6, n // 2, n // 3]),
        "age": rng.normal(60, 10, n),
        "score": rng.normal(size=n),
        "site": rng.permutation(np.arange(n) % 3 + 1),
    })  # fmt: skip
    table["group"] = np.where(table.dx == "HC", "control", "patient")
    spread = 1 + (table.dx != "HC")
    for name in MEASURES:
        table[name] = 0.05 * table.age + spread * rng.lognormal(0, 0.5, n)
    return table


def visits(levels=("pre", "post"), n=18):
    first = cohort(n)
    rows = [
        cohort(n, seed).assign(visit=level, group=first.group, participant_id=first.index)
        for seed, level in enumerate(levels)
    ]
    return pd.concat(rows, ignore_index=True)


def changes(table, level="post"):
    numbers = ["age", *MEASURES]
    before, after = (table[table.visit == v].set_index("participant_id") for v in ("pre", level))
    return (after[numbers] - before[numbers]).assign(group=before.group)


def compared(table, compare, **options):
    return compare_groups(table, compare, **{"measures": MEASURES, "permutations": 100} | options)


def assert_equals_statsmodels(rows, table, formula, term):
    assert len(rows) == len(MEASURES)
    for row in rows.itertuples():
        fit = smf.ols(f"{row.measure} ~ {formula}", table).fit(cov_type="HC2")
        ours = [row.n_compared, row.effect, row.standard_error, row.t]
        theirs = [fit.nobs, fit.params[term], fit.bse[term], fit.tvalues[term]]
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)


@pytest.mark.parametrize(("compare", "term"), [("group", "group[T.patient]"), ("score", "score")])
def test_effects_and_standard_errors_whatever_is_missing(compare, term):
    table = cohort()
    table["a"] *= 1e-6
    table.loc[[0, 20], "b"] = np.nan
    table.loc[7, "age"] = np.nan
    found = compared(table, compare, covariates=["age", "site"])
    assert_equals_statsmodels(found, table, f"{compare} + age + C(site)", term)


def test_a_site_that_a_measure_lacks_or_that_has_one_participant_does_no_harm():
    table = cohort()
    table.loc[table.site == 1, MEASURES] = np.nan
    table.loc[table.index[table.site == 2][0], "site"] = 4
    found = compared(table, "group", covariates=["site"])
    rest = table[table.site.isin([2, 3])]
    np.testing.assert_allclose(found.t, compared(rest, "group", covariates=["site"]).t)


def test_two_groups_give_welchs_t_and_cohens_d():
    table = cohort()[3:]
    patients, controls = (table.a[table.group == name] for name in ("patient", "control"))
    found = compared(table, "group").iloc[0]
    assert found.t == pytest.approx(stats.ttest_ind(patients, controls, equal_var=False).statistic)
    pooled_t = stats.ttest_ind(patients, controls).statistic
    assert found.effect_size == pytest.approx(pooled_t * np.sqrt(1 / 15 + 1 / 18))
    assert found.reference_mean == pytest.approx(controls.mean())
    # The closed form for two groups, from Imbens and Kolesár 2016.
    assert found.df == pytest.approx(33**2 * 14 * 17 / (18**2 * 17 + 15**2 * 14))
    margin = stats.t.ppf(0.975, found.df) * found.standard_error
    assert (found.effect_low, found.effect_high) == pytest.approx(
        (found.effect - margin, found.effect + margin)
    )


def test_three_groups_get_an_overall_test_and_each_against_the_reference():
    table = cohort()
    found = dict(list(compared(table, "dx", covariates=["age"]).groupby("contrast", sort=False)))
    overall, *others = found
    assert others == ["dx AD less dx HC", "dx MCI less dx HC"]
    dx = "C(dx, Treatment('HC'))"
    for level in ("AD", "MCI"):
        rows = found[f"dx {level} less dx HC"]
        assert_equals_statsmodels(rows, table, f"{dx} + age", f"{dx}[T.{level}]")
    for row in found[overall].itertuples():
        fit = smf.ols(f"{row.measure} ~ dx + age", table).fit(cov_type="HC2")
        assert row.f == pytest.approx(fit.f_test(np.eye(4)[1:3]).fvalue)


def test_one_group_that_differs_is_not_blamed_on_another():
    table = cohort(60)
    table["a"] = np.random.default_rng(0).normal(size=60) + 5 * (table.dx == "AD")
    found = compared(table, "dx", measures=["a"], permutations=500)
    assert (found.p_corrected < 0.05).tolist() == [True, True, False]


def test_a_column_that_changes_is_a_paired_t_test():
    table = visits()
    found = compared(table, "visit", covariates=["group"])
    assert set(found.contrast) == {"visit post less visit pre, within participants"}
    before, after = (table.a[table.visit == level] for level in ("pre", "post"))
    paired = stats.ttest_rel(after, before)
    first = found.iloc[0]
    assert (first.t, first.df) == pytest.approx((paired.statistic, 17))
    assert (first.effect_low, first.effect_high) == pytest.approx(paired.confidence_interval())
    assert first.reference_mean == pytest.approx(before.mean())
    assert "--compare visit:group" in found.attrs["columns"][1]
    assert "adjusted" not in found.attrs["method"]
    adjusted = compared(table, "visit", covariates=["age"])
    assert_equals_statsmodels(adjusted, changes(table), "age", "Intercept")


@pytest.mark.parametrize("compare", ["visit:group", "group:visit"])
def test_an_interaction_compares_the_changes_of_those_with_both_visits(compare):
    table = visits().drop(index=[4, 30])
    table.loc[20, "a"] = np.nan
    assert_equals_statsmodels(compared(table, compare), changes(table), "group", "group[T.patient]")


def test_each_later_visit_is_compared_with_the_first():
    table = visits(("pre", "post", "late")).drop(index=[50, 51])
    found = compared(table, "visit")
    for level in ("post", "late"):
        rows = found[found.contrast.str.startswith(f"visit {level} less visit pre")]
        assert_equals_statsmodels(rows, changes(table, level), "1", "Intercept")


def test_a_number_that_changes_is_tested_by_each_participants_slope():
    table = visits("xyz").drop(index=[50, 51])
    table["age"] = table.age / 5 + 10 * (table.index // 18)
    slopes = [np.polyfit(own.age, own.a, 1)[0] for _, own in table.groupby("participant_id")]
    found = compared(table, "age").iloc[0]
    assert found.contrast == "for each unit of age, within participants"
    assert found.effect == pytest.approx(np.mean(slopes))
    assert found.t == pytest.approx(stats.ttest_1samp(slopes, 0).statistic)


def test_repeated_scans_are_averaged_and_count_once():
    table = visits().drop(index=[20, 21, 22])
    means = table.groupby(["participant_id", "group"]).mean(numeric_only=True).reset_index()
    found = compared(table.set_index("participant_id"), "group", covariates=["age"])
    assert_equals_statsmodels(found, means, "group + age", "group[T.patient]")
    with pytest.raises(InputError, match="rename it to participant_id"):
        compared(table.rename(columns={"participant_id": "subject"}), "group")


def test_the_corrected_p_of_a_paired_test_is_that_of_all_sign_flips():
    table = visits(n=12)
    table.loc[table.visit == "post", "a"] += 2
    found = compared(table, "visit", permutations=10000)
    flipped = (
        np.array(list(product([-1, 1], repeat=12)))[..., None] * changes(table)[MEASURES].values
    )
    largest = np.abs(stats.ttest_1samp(flipped, 0, axis=1).statistic).max(axis=1)
    exact = (largest[:, None] >= np.abs(found.t.to_numpy()) - 1e-9).mean(axis=0)
    assert exact.min() < 0.2
    np.testing.assert_allclose(found.p_corrected, exact, atol=0.015)


def test_the_corrected_p_of_two_groups_is_at_least_that_of_all_relabellings():
    table = cohort(12)
    table["a"] += 1.0 * (table.group == "patient")
    values = table[MEASURES].to_numpy()
    splits = [np.isin(np.arange(12), chosen) for chosen in combinations(range(12), 6)]
    largest = [np.abs(stats.ttest_ind(values[s], values[~s]).statistic).max() for s in splits]
    found = compared(table, "group", permutations=10000)
    exact = (np.array(largest)[:, None] >= np.abs(found.t.to_numpy()) - 1e-9).mean(axis=0)
    assert exact.min() < 0.2
    assert (found.p_corrected - exact).between(-0.015, 0.05).all()


def test_each_correction_covers_its_own_family():
    rng = np.random.default_rng(0)
    names = [f"L_{n}_{measure}" for n in range(7) for measure in ("fa", "path_fa", "connection")]
    table = pd.DataFrame(rng.normal(size=(30, 21)), columns=names).assign(group=[*"ab"] * 15)
    table["L_0_path_fa"] += 3 * (table.group == "b")
    found = compare_groups(table, "group", measures=names, permutations=500).set_index("measure")
    alone = compare_groups(table, "group", measures=names[1::3], permutations=500)
    within = found.p_corrected_within_measure
    np.testing.assert_allclose(within[alone.measure], alone.p_corrected, atol=0.03)
    assert ((found.p <= within) & (within <= found.p_corrected)).all()
    assert (within < found.p_corrected - 0.1).any()
    np.testing.assert_allclose(found.q, multipletests(found.p, method="fdr_bh")[1])
    assert found.q["L_0_path_fa"] < 0.001  # which 500 resamples could not count up to
    np.testing.assert_allclose(holm(found.p.to_numpy()), multipletests(found.p, method="holm")[1])


def test_what_cannot_be_tested_is_nan_and_spoils_nothing():
    table = cohort()
    is_patient = table.group == "patient"
    table = table.assign(
        constant=0.1,
        absent=np.nan,
        two_patients=table.a.mask(is_patient & (table.index > 1)),
        only_age=3 * table.age,
        separating=1.0 * is_patient,
    )
    names = ["constant", "absent", "two_patients", "only_age", "separating", "a"]
    found = compared(table, "group", covariates=["age"], measures=names, permutations=200)
    assert found.p_corrected.isna().tolist() == [True] * 4 + [False] * 2
    assert found.n_compared.tolist() == [36, 0, 20, 36, 36, 36]
    assert (found.effect[4], found.p_corrected[4]) == pytest.approx((1, 1 / 201))


def test_results_depend_on_neither_units_nor_the_order_of_rows_and_leave_the_table_alone():
    table = cohort().rename_axis("participant_id").reset_index()
    original = table.copy()
    found = compared(table, "dx", covariates=["age"])
    pd.testing.assert_frame_equal(table, original)
    changed = table.assign(a=1e6 + 1e3 * table.a, age=2e7 + table.age).sample(
        frac=1, random_state=0
    )
    again = compared(changed, "dx", covariates=["age"])
    for name in ("t", "f", "effect_size", "p", "p_corrected"):
        np.testing.assert_allclose(again[name], found[name], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measures": ["agee"]}, "Did you mean 'age'"),
        ({"measures": []}, "nothing to test"),
        ({"measures": ["dx"]}, "'dx' holds 'AD', which is not a finite number"),
        ({"measures": ["a"], "covariates": ["a"]}, "cannot be a measure too"),
        ({"covariates": "sight"}, "no column 'sight'"),
        ({"permutations": 10}, "at least 100"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        compared(cohort(), "group", **options)


def test_pandas_own_categories_and_dates_are_respected():
    table = cohort()
    table["place"] = pd.Categorical(table.site * 7)
    table["stage"] = pd.Categorical(table.dx, ["MCI", "HC", "AD"], ordered=True)
    table["scanned"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.age * 30, unit="D")
    found = compared(table, "stage", covariates=["place", "scanned"])
    expected = compared(table, "dx", covariates=["site", "age"], reference="MCI")
    np.testing.assert_allclose(found.t, expected.t, rtol=1e-6)
    assert found.contrast.iloc[-1] == "stage HC less stage MCI"


def test_what_may_silently_spoil_a_users_table_is_pointed_out():
    with pytest.warns(DataWarning, match="'PTID' seems to name participants"):
        compared(visits().rename(columns={"participant_id": "PTID"}), "group")
    table = visits()
    table.loc[0, "a"] = 999
    with pytest.warns(DataWarning, match="The measure 'a' holds 999"):
        compared(table, "visit")
    table.loc[0, "a"] = np.nan
    with pytest.warns(DataWarning, match="Some participants lack 1 of the measures"):
        compared(table, "visit", measures=["a"])


def test_the_report_draws_each_groups_own_interval():
    values = cohort().a.to_numpy()
    mean, margin = mean_and_margin(values)
    interval = stats.ttest_1samp(values, 0).confidence_interval()
    assert (mean - margin, mean + margin) == pytest.approx(interval)
