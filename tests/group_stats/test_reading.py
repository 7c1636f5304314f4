"""How columns are read, and which designs are refused."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dti_connect import DataWarning, InputError
from dti_connect.group_stats.confounds import association_p, warn_of_confounds
from dti_connect.group_stats.reading import read_design
from dti_connect.group_stats.variables import ColumnHints, read_variable

N = 20
AGES = np.random.default_rng(0).permutation(N) + 30


def table(**columns):
    columns = {"group": ["AD", "HC"] * (N // 2), "age": list(map(str, AGES)), **columns}
    return [
        {"participant_id": f"sub-{n:02d}"} | {name: cells[n] for name, cells in columns.items()}
        for n in range(N)
    ]


def two_visits(first="pre", second="post", **columns):
    return [row | {"visit": visit} for visit in (first, second) for row in table(**columns)]


def with_warnings(function, *arguments, **options):
    """Return a function's result, and all that it warned of as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **options)
    return result, " ".join(str(warning.message) for warning in caught)


def read(name, cells, is_covariate=True, **hints):
    return with_warnings(
        read_variable, name, cells, ColumnHints(**hints), is_covariate=is_covariate
    )


@pytest.mark.parametrize("is_covariate", [True, False])
@pytest.mark.parametrize("codes", [("1", "2", "3"), (101, 205, 307), (0.0, 1.0, 2.0)])
@pytest.mark.parametrize(
    "name",
    [
        "site",
        "SiteID",
        "scanner_no",
        "Centre",
        "age_group",
        "dx",
        "sites",
        "site_name",
        "site_of_scan",
        "scanner_model",
        "DeviceSerialNumber",
    ],
)
def test_evident_categories_are_read_as_such_without_a_warning(name, codes, is_covariate):
    variable, said = read(name, [*codes] * 6, is_covariate)
    assert variable.levels == [f"{float(code):g}" for code in codes]
    assert not said


@pytest.mark.parametrize(
    "name", ["age", "years_since_diagnosis", "dose_mg", "Education", "age_dx", "scanner_time"]
)
def test_evident_quantities_are_numbers_without_a_warning(name):
    variable, said = read(name, [*"123"] * 6)
    assert (variable.levels, variable.values[:3], said) == ([], [1, 2, 3], "")


def test_a_few_whole_numbers_are_a_guess_until_the_user_says():
    cells = [*"123"] * 6
    covariate, said = read("place", cells)
    assert covariate.levels == [*"123"]
    assert "Add --continuous place" in said
    tested, said = read("place", cells, is_covariate=False)
    assert not tested.levels
    assert "add --categorical place" in said
    assert "--categorical place" in read("place", [*range(1, 13)] * 3)[1]
    assert "--categorical place" in read("place", [*range(3, 40, 3)] * 5)[1]
    for hints, is_category in (
        ({"categorical": ["place"]}, True),
        ({"continuous": ["place"]}, False),
        ({"dictionary": {"place": {"Levels": {"1": "Ulm"}}}}, True),
        ({"dictionary": {"place": {"Units": "km"}}}, False),
    ):
        for is_covariate in (True, False):
            variable, said = read("place", cells, is_covariate, **hints)
            assert (bool(variable.levels), said) == (is_category, "")


@pytest.mark.parametrize("code", ["999", "-999", "99", "9", "-1", "-9", "888", 999.0])
@pytest.mark.parametrize("groups", ["12", "123", "MF"])
def test_a_code_among_a_few_groups_is_missing_and_named(groups, code):
    variable, said = read("dx", [*groups] * 8 + [code], is_covariate=False)
    assert (set(variable.levels), variable.values[-1]) == (set(groups), None)
    assert f"holds {float(code):g}, which is far" in said


@pytest.mark.parametrize(
    ("last", "value", "is_suspect"),
    [
        ("-999", None, True),
        ("999", None, True),
        ("-9", None, True),
        ("99", 99, True),
        ("55", 55, False),
    ],
)
def test_a_code_among_many_numbers(last, value, is_suspect):
    variable, said = read("age", [*map(str, AGES), last])
    assert (variable.values[-1], f"holds {last}" in said) == (value, is_suspect)


@pytest.mark.parametrize("values", [range(80, 100), range(-1, 2), range(10), range(900, 1100, 9)])
def test_real_values_are_not_taken_for_codes(values):
    variable, said = read("score", [*values] * 2)
    assert (variable.values, said) == ([*values] * 2, "")


@pytest.mark.parametrize(
    "missing",
    ["-", "--", "\u2013", "?", ".", "", "NA", "N/A", "#N/A", "nan", "unknown", np.nan, pd.NA],
)
def test_no_spelling_of_missing_becomes_a_third_sex(missing):
    rows = table(sex=[missing, *"MFFM" * 5][:N], age=[*map(str, AGES[1:]), missing])
    design, said = with_warnings(read_design, rows, "group", ["sex", "age"])
    assert design.covariates[0].levels == ["F", "M"]
    assert len(design.participants) == N - 2
    assert "leaves out sub-00, for lack of a value in the column 'sex'" in said


def test_a_minus_is_a_value_beside_a_plus_and_a_stray_word_is_pointed_out():
    assert read("amyloid", [*"+-"] * 5)[0].levels == ["+", "-"]
    with pytest.warns(DataWarning, match="Only one participant has the value 'male'"):
        read_design(table(sex=["male", *"MFFM" * 5][:N]), "group", ["sex"])


@pytest.mark.parametrize(
    ("cells", "levels", "reference"),
    [
        ("AD HC", {}, "HC"),
        ("10 9.0", {}, "9"),
        ("1 2", {"1": "patient", "2": "Healthy volunteer"}, "2"),
        ("1 2", {"1": {"Description": "MS"}, "2": {"Description": "HC"}}, "2"),
        ("A B", {"A": "uncontrolled seizures", "B": "controls"}, "B"),
        ("1 2", ["1", "2"], "1"),
        ("disease_control healthy_control", {}, "healthy_control"),
        ("Controlled_epilepsy HC", {}, "HC"),
        ("AD healthy_control", {}, "healthy_control"),
        ("non-control other", {"other": "control"}, "other"),
    ],
)
def test_controls_are_known_by_their_name_or_the_meaning_of_their_code(cells, levels, reference):
    rows = table(dx=cells.split() * 10)
    hints = ColumnHints(dictionary={"dx": {"Levels": levels}})
    [contrast] = read_design(rows, "dx", hints=hints).contrasts()
    assert contrast.label.endswith(f"less dx {reference}")
    assert contrast.tested[:, 0].tolist() == [not row["dx"].startswith(reference) for row in rows]


@pytest.mark.parametrize(
    "visits",
    [
        ("pre", "post"),
        ("before", "after"),
        ("ses-preop", "ses-6mo"),
        ("2", "12"),
        ("ses-2", "ses-10"),
        ("test", "retest"),
        ("baseline", "6 months after baseline"),
    ],
)
def test_the_first_visit_is_the_reference_unless_the_user_chooses(visits):
    assert read_design(two_visits(*visits), "visit").within.levels == [*visits]
    chosen = read_design(two_visits(*visits), "visit:group", references=[visits[1], "AD"])
    assert (chosen.within.levels[0], chosen.between.levels[0]) == (visits[1], "AD")


def test_a_participant_counts_once_and_one_with_no_value_is_named():
    rows = table()
    rows += [rows[0] | {"age": str(AGES[0] + 2)}, rows[1] | {"age": "n/a"}]
    rows[2]["age"] = "n/a"
    design, said = with_warnings(read_design, rows, "group", ["age"])
    assert "only some of the scans of sub-01" in said
    assert "leaves out sub-02" in said
    ages = design.by_participant(design.covariates[0])[:, 0]
    assert ages.tolist() == [AGES[0] + 1, AGES[1], *AGES[3:]]


def test_a_column_that_changes_in_few_participants_is_not_tested_within_them():
    rows = two_visits()
    rows[0]["group"] = "HC"
    with pytest.raises(InputError, match="differs between the scans of sub-00"):
        read_design(rows, "group")
    rescans = [row | {"age": "52"} for row in table()[:5]]
    design, said = with_warnings(read_design, table() + rescans, "age")
    assert (design.between.name, design.within) == ("age", None)
    assert "compared between participants, by their means" in said


def test_time_since_baseline_is_tested_within_participants_however_many_drop_out():
    rows = table(years=[0] * N) + table(years=1 + AGES / 100)[:6]
    design, said = with_warnings(read_design, rows, "years")
    assert (design.within.name, len(design.participants)) == ("years", 6)
    assert "and 9 more, for lack of scans at two values of 'years'" in said


@pytest.mark.parametrize(
    ("columns", "covariates", "message"),
    [
        ({"group": ["a"] * N}, [], "'group' is the same for all 20"),
        ({"group": ["n/a"] * N}, [], "n/a for everyone"),
        (
            {"group": ["a"] * 18 + ["b"] * 2},
            [],
            "'b' of the column 'group' has only 2 participants",
        ),
        ({"group": [1, 2] * 9 + [1, 22]}, [], "'22' of the column 'group' has only 1 participant,"),
        ({"group": ["AD", "ad", "HC", "HC"] * 5}, [], "'AD' and 'ad'"),
        ({"sex": ["f"] * N}, ["sex"], "'sex' is the same for all"),
        ({"age": [*map(str, AGES[1:]), "89+"]}, ["age"], r"holds numbers, but also '89\+'"),
        ({"age": [f"{age},5" for age in AGES]}, ["age"], "with a decimal point"),
        ({"months": 12 * AGES}, ["age", "months"], "'months' is collinear with 'group' and 'age'"),
        ({"site": [*"abcb"] * 5}, ["site"], "'site' is collinear with 'group'"),
        ({"name": [f"p{n}" for n in range(N)]}, ["name"], "20 participants, but .* at least 24"),
        ({}, ["age", "group"], "'group' is named twice"),
    ],
)
def test_what_cannot_be_compared_is_refused(columns, covariates, message):
    with pytest.raises(InputError, match=message):
        read_design(table(**columns), "group", covariates)


def test_a_covariate_that_changes_exactly_as_the_visit_does_is_refused():
    rows = [row | {"age": int(row["age"]) + (row["visit"] == "post")} for row in two_visits()]
    with pytest.raises(InputError, match="'age' is collinear with 'visit'"):
        read_design(rows, "visit", ["age"])
    assert len(read_design(rows, "visit:group", ["age"]).contrasts()) == 1


def test_small_groups_get_a_warning():
    with pytest.warns(DataWarning, match="'HC' of the column 'group' has only 4 participants"):
        read_design(table()[:9], "group")


def confounds(rows, compare, covariates=(), nuisances=(), **hints):
    design, _ = with_warnings(read_design, rows, compare, covariates, ColumnHints(**hints))
    return with_warnings(warn_of_confounds, design, rows, nuisances)[1]


def test_confounds_are_named_unless_they_are_adjusted_for():
    motion = np.tile([0.8, 0.4], N // 2) + AGES / 100
    rows = table(scanner=["GE", None] * 10, motion=motion, shells=[*"xxyy"] * 5, voxel=[None] * N)
    nuisances = ["motion", "shells", "voxel"]
    said = confounds(rows, "group", [], nuisances)
    assert said.count("confounded") == 2
    assert "with scanner (p < 0.001), which can cause an effect or hide one. No covariate" in said
    assert "Add --covariates motion" in said
    assert confounds(rows, "group", ["motion"], nuisances).count("confounded") == 1


def test_a_numbered_site_is_never_asked_for_once_it_is_given():
    rows = table(group=[*"aaaaaab", *"bbbbbba", *"aaaaab"], site=np.repeat([1, 2, 3], 7))
    assert "Add --covariates site" in confounds(rows, "group")
    assert not confounds(rows, "group", ["site"])
    assert "Add --categorical site" in confounds(rows, "group", ["site"], continuous=["site"])


def test_a_scanner_that_changed_between_the_visits_is_a_confound():
    rows = two_visits(scanner=[*"aabb"] * 5)
    assert not confounds(rows, "visit")
    upgraded = rows[:N] + [row | {"scanner": "new"} for row in rows[N:]]
    assert "visit is confounded with scanner" in confounds(upgraded, "visit")


def test_association_is_the_analysis_of_variance():
    tested = np.random.default_rng(0).normal(size=(15, 1))
    site = np.arange(15) % 3
    expected = stats.f_oneway(*(tested[site == n, 0] for n in range(3))).pvalue
    assert association_p(tested, np.eye(3)[site], np.ones((15, 1))) == pytest.approx(expected)


def test_other_codes_and_gross_outliers_are_named_and_a_declared_category_keeps_its_nine():
    assert read("iq", [*range(80, 130), 997, 998, 999])[0].values[-3:] == [None] * 3
    assert "holds 450, while its other values lie between 30" in read("age", [*AGES, 450])[1]
    assert read("site", [*"123"] * 5 + ["9"] * 3, categorical=["site"])[0].levels == [*"1239"]


def test_a_reference_that_is_a_guess_is_pointed_out():
    assert (
        "do not show which visit"
        in with_warnings(read_design, two_visits("6mo", "1yr"), "visit")[1]
    )
    rows = table(group=["old controls", "young controls"] * 10)
    assert "could each be the reference" in with_warnings(read_design, rows, "group")[1]


def test_a_covariate_that_nearly_follows_the_visit_is_pointed_out():
    rows = two_visits()
    for n, row in enumerate(rows[N:]):
        row["age"] = int(row["age"]) + 1 + n / 100
    assert "'age' nearly predicts visit" in with_warnings(read_design, rows, "visit", ["age"])[1]


def test_a_slope_is_not_taken_over_a_negligible_span():
    rows = table(years=[0] * N) + table(years=[0.003] + [2] * (N - 1))
    design, said = with_warnings(read_design, rows, "years")
    assert len(design.participants) == N - 1
    assert "leaves out sub-00, for lack of a change of at least 0.5" in said
    design, said = with_warnings(read_design, table() + table(age=AGES + 0.02), "age")
    assert design.within is None
    assert "hardly changes" in said


def test_participants_who_lack_a_covariate_at_both_visits_are_named():
    motion = np.random.default_rng(0).uniform(size=2 * N).tolist()
    rows = [row | {"motion": mm} for row, mm in zip(two_visits(), motion, strict=True)]
    rows[3]["motion"] = rows[N + 3]["motion"] = "n/a"
    assert "leaves out sub-03" in with_warnings(read_design, rows, "visit", ["motion"])[1]


def test_a_few_converters_do_not_make_a_diagnosis_a_visit():
    rows = table() + [row | {"group": "AD"} for row in table()[:8]]
    with pytest.raises(InputError, match="differs between the scans of sub-01, sub-03"):
        read_design(rows, "group")


def test_a_visit_that_few_attended_does_not_stop_the_others_and_tiny_studies_are_told():
    rows = two_visits() + [row | {"visit": "late"} for row in table()[:2]]
    said = with_warnings(read_design, rows, "visit")[1]
    assert "is n/a. The test (visit late less visit pre, within participants) has 2" in said
    assert (
        "cannot give a p under 0.05"
        in with_warnings(read_design, rows[:5] + rows[N : N + 5], "visit")[1]
    )
