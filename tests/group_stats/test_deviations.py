import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from dti_connect import DataWarning, InputError
from dti_connect.group_stats.deviations import estimate_deviations
from dti_connect.group_stats.reading import read_control_design


def cohort(n_controls=10):
    rng = np.random.default_rng(0)
    n = n_controls + 2
    return pd.DataFrame({
        "participant_id": [f"sub-{number:02}" for number in range(n)],
        "group": ["stroke", "tumour"] + ["HC"] * n_controls,
        "age": rng.normal(60, 10, n),
        "site": np.arange(n) % 2,
        "value": rng.lognormal(-4, 0.5, n),
    })  # fmt: skip


def deviations(table, covariates=(), measure="path_fa", **options):
    design = read_control_design(table.to_dict("records"), "group", covariates, **options)
    found = estimate_deviations(table[["value"]].to_numpy()[design.scans], design, [measure])
    return pd.DataFrame({name: values[:, 0] for name, values in found.items()})


def test_with_no_covariate_it_is_crawford_and_howells_test():
    table = cohort()
    controls = table.value[2:]
    found = deviations(table).iloc[0]
    assert found.effect_size == pytest.approx((table.value[0] - controls.mean()) / controls.std())
    expected = stats.ttest_ind(table.value[:1], controls)
    assert (found.t, found.df, found.p) == pytest.approx((expected.statistic, 9, expected.pvalue))
    assert found.z == pytest.approx(stats.norm.ppf(stats.t.cdf(found.t, 9)))


def test_each_participant_is_predicted_by_the_other_controls():
    table = cohort()
    table.loc[5, "value"] = np.nan
    found = deviations(table, ["age", "site"])
    assert np.isnan(found.p[5])
    for n in table.dropna().index:
        others = table[(table.group == "HC") & (table.index != n)]
        fit = smf.ols("value ~ age + C(site)", others).fit()
        prediction = fit.get_prediction(table.loc[[n]])
        t = (table.value[n] - prediction.predicted_mean[0]) / prediction.se_obs[0]
        ours = found.loc[n, ["n_controls", "expected", "t", "df"]].tolist()
        assert ours == pytest.approx([fit.nobs, prediction.predicted_mean[0], t, fit.df_resid])


def test_a_pathway_with_no_streamlines_stands_out_although_controls_vary_widely():
    table = cohort()
    table.loc[0, "value"] = 0
    assert deviations(table).p[0] > 0.01
    found = deviations(table, measure="connection").iloc[0]
    assert found.z < -5
    assert found.expected == pytest.approx(stats.gmean(table.value[2:]), rel=1e-3)


def test_a_measure_that_is_zero_in_all_controls_is_tested_by_its_rank():
    table = cohort(49).assign(value=[0.3] + [0] * 50)
    found = deviations(table, measure="common_lesion")
    assert found.p.tolist() == pytest.approx([2 / 50] + [1] * 50)
    assert found.z[0] > 2


def test_a_site_without_controls_gives_no_deviation():
    table = cohort()
    table.loc[0, "site"] = 2
    with pytest.warns(DataWarning, match="whose effect the controls cannot show"):
        found = deviations(table, ["site"])
    assert found.p.isna().tolist() == [True] + [False] * 11


def test_the_controls_are_named_or_else_the_largest_group():
    table = cohort().replace({"HC": "volunteer"})
    with pytest.warns(DataWarning, match="the largest, 'volunteer', is taken"):
        assert deviations(table).n_controls.tolist() == [10, 10] + [9] * 10
    with pytest.raises(InputError, match=r"'stroke' .* has 1 participant, but .* at least 5"):
        deviations(table, references=["stroke"])


def test_one_scan_of_a_patient_is_not_set_against_the_controls_means_of_several():
    table = cohort()
    rescanned = pd.concat([table, table[2:].assign(value=0.02)], ignore_index=True)
    with pytest.warns(DataWarning, match="only each participant's first scan"):
        pd.testing.assert_frame_equal(deviations(rescanned), deviations(table))
