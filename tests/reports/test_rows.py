"""A row holds one quantity, says which, and is rounded so as to mislead no one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmrt import DCEE, EMEE, PWCLS, WCLS, MetaEstimator, compare, pool_imputations, report
from skmrt.datasets import make_distal_mrt
from skmrt.exceptions import LabelWarning
from skmrt.inference.rounding import pvalue_text, rounded, rounded_limit
from skmrt.inference.scales import LOG_RELATIVE_RISK, SCALES
from skmrt.reports.estimates import _cells
from tests.support import STEPS, arm_columns, fit, ignoring, make, small_trial


def terms(found):
    return found.table.index.tolist()[:-2]


def test_a_bare_key_of_several_roles_is_applied_to_none(steps):
    model = steps("C(sex)")
    with pytest.warns(LabelWarning, match=r"'send' and a value of 'sex'.*\('send', 1\)"):
        assert "Female" not in str(report(model, labels={1: "Female"}))
    found = report(model, labels={("sex", 1): "Female", ("sex", 0): "Male", ("send", 1): "Prompt"})
    assert terms(found) == ["Intercept", "sex: Female (against Male)"]
    assert "send (Prompt against 0)" in found.methods
    assert "“Intercept” is the effect at sex = Male" in found.note
    with pytest.warns(LabelWarning, match=r"\('sex', 2\)"):
        report(model, labels={("sex", 2): "Other"})


def test_a_level_is_labelled_without_its_column(steps):
    found = report(steps("location"), labels={"work": "At work"})
    assert terms(found)[1:] == ["location[T.other]", "location: At work (against home)"]


@ignoring("SkmrtWarning")
def test_labels_reach_every_sentence(df):
    model = PWCLS(
        "relevel(place, 'work')", "I(x2**2)", controls="C(smoker) + x1:x3", missing="weight",
        propensity_model="x3", variance_model="x2", p_r="place",
    )  # fmt: skip
    frame = df.assign(y=df["y"].mask(df.index % 9 == 0), w=1 + df.index % 2)
    names = ["place", "x1", "x2", "x3", "smoker", "user_id", "w", "y", "a"]
    labels = {name: f"N{j}" for j, name in enumerate(names)} | {("study", 0): "Pilot"}
    fit(model, frame, p_h=None, sample_weight="w").warnings_.clear()
    words = set(
        str(found := report(model, labels=labels)).replace("(", " ").replace(")", " ").split()
    )
    assert not {word.strip(".,;:“”") for word in words} & set(names[:-1])
    assert "I(N2 ** 2)" in found.methods
    assert "the study “Pilot”" in found.methods


def test_a_column_whose_name_looks_like_a_formula_is_one_column(df):
    model = fit(
        WCLS(["walk + run"], controls=["walk"]),
        df.assign(walk=df["x2"], **{"walk + run": df["x1"]}),
    )
    assert "vary with walk + run." in report(model, labels={"walk": "Walking"}).methods
    found = report(model, labels={"walk + run": "Activity"})
    assert terms(found) == ["Intercept", "Activity"]
    assert "controlled for Activity and walk." in found.methods


def test_the_reference_is_named_and_each_quantity_has_its_own_row(steps):
    order = pd.Categorical(steps.frame["location"], ["other", "home", "work"])
    fits = {
        "home": steps("location"),
        "other": steps("location", steps.frame.assign(location=order)),
        "levels": steps("0 + location"),
        "spelt otherwise": steps("relevel(location, 'home')"),
    }
    assert "going from home" in report(fits["home"]).note
    table = report(fits, labels={"location": "Place"}, digits=3).table
    estimates = table.map(lambda cell: cell.partition(" ")[0])
    work = {row: cells.tolist() for row, cells in estimates.iterrows() if "work" in row}
    at = fits["home"].effect_table()["estimate"]
    against_home = f"{at['work'] - at['home']:.3f}"
    assert work == {
        "Place: work (against home)": [against_home, "", "", against_home],
        "Place: work (against other)": ["", f"{at['work'] - at['other']:.3f}", "", ""],
        "Place: work": ["", "", f"{at['work']:.3f}", ""],
    }
    assert estimates.loc["Intercept at Place = other", "other"] == f"{at['other']:.3f}"
    assert report(fits).table.index.is_unique
    assert np.isnan(compare(fits).loc[("other", "location[T.work]"), "relative_stderr"])


def test_the_order_of_a_product_does_not_matter(steps):
    fits = {"a": steps("slot*day"), "b": steps("day*slot")}
    assert terms(report(fits)) == ["Intercept", "slot", "day", "slot:day"]
    compared = compare(fits).loc["b"]
    assert "slot:day" in compared.index
    assert_allclose(compared["relative_stderr"], 1)


def test_a_mean_effect_is_never_silently_the_effect_on_day_0(steps):
    labels = {"Intercept": "Mean effect"}
    assert terms(report(steps(), labels=labels)) == ["Mean effect"]
    assert terms(report(steps("day"), labels=labels))[0] == "Mean effect at day = 0"
    both = report({"a": steps(), "b": steps("day")}, labels=labels)
    assert terms(both) == ["Mean effect", "Intercept at day = 0", "day"]


@pytest.mark.parametrize(
    ("first", "second"),
    [("day", "day*location"), ("day", "day + I(day**2)"), ("bs(day, df=4)", "bs(day, df=4)")],
)
def test_one_name_for_two_quantities_gives_two_rows(steps, first, second):
    early = steps.frame[steps.frame["day"] < 30]  # so a spline has other knots
    table = report({"a": steps(first), "b": steps(second, early)}).table.iloc[:-2]
    assert table.index.is_unique
    assert ((table != "").sum(axis=1) == 1).all()


def test_arms_against_different_references_have_their_own_rows():
    frame = small_trial(n_arms=3)
    fits = {r: fit(WCLS(controls="1", reference=r), frame, p_h=arm_columns(3)) for r in (0, 1)}
    assert terms(report(fits[0])) == ["1:Intercept", "2:Intercept"]
    assert len(terms(report(fits))) == 4
    assert "2 (against 1) × Intercept" in terms(report(fits))


def test_plain_ratios_are_not_called_factors(heartsteps):
    def note(moderators):
        walked = STEPS | {"y": heartsteps["log_steps30"] > 0}
        return report(EMEE(moderators, controls="1").fit(heartsteps, **walked)).note

    assert "multiplies" in note("location")
    assert "multiplies" not in note("0 + location")


def test_the_rows_layout_has_the_same_numbers(steps):
    fits = {"Day": steps("day"), "Place": steps("location")}
    table = report(fits, layout="rows", alpha=0.1).table
    assert table.columns.tolist() == ["Estimate", "90% interval", "p-value"]
    for title, model in fits.items():
        expected = report(model, alpha=0.1).table["Effect"]
        cells = [f"{e} ({i}); p = {p}" if i else e for e, i, p in table.loc[title].to_numpy()]
        assert cells == expected.tolist()
    assert ("Place", "location: work (against home)") in table.index


@pytest.mark.parametrize("digits", [None, 0, 2])
def test_no_rounding_puts_a_limit_on_the_null(digits):
    def cells(*ratios, stderr):
        row = dict(zip(["estimate", "lower", "upper"], ratios, strict=True))
        row = pd.Series({**row, "stderr": stderr, "pvalue": 0.024})
        return _cells(row, LOG_RELATIVE_RISK, 0.05, digits)

    lower = cells(*np.log([13.4, 1.46, 123]), stderr=1.1)[1].split()[0]
    assert float(lower) == pytest.approx(1.46, abs=0.05)
    assert float(cells(*np.log([1.2, 1.0004, 1.44]), stderr=0.1)[1].split()[0]) > 1
    assert float(cells(*np.log([0.1, 0.001, 10]), stderr=2)[1].split()[0]) > 0
    assert cells(3, -900, 906, stderr=450)[1] == "< 0.000001 to > 1,000,000"


def test_numbers_keep_their_side():
    assert rounded(-0.001, 2) == "0.00"
    assert rounded_limit(-0.0012, 2, 0) == "-0.001"
    assert rounded_limit(0, 2, 0) == "0.00"
    assert pvalue_text(0.0496) == "0.0496"


def test_a_summary_and_a_contrast_show_their_limits(steps):
    model = steps("location")  # whose intercept has a lower limit of 0.0038
    assert "0.004" in next(row for row in str(model.summary()).split("\n") if "Intercept" in row)
    with pd.option_context("display.max_columns", 4):
        for table in (model.contrast("Intercept + `location[T.work]`"), model.control_table()):
            assert "lower" in str(table)
            assert "..." not in str(table)


def test_means_are_those_of_each_arm(steps, df):
    available = steps.frame.query("available == 1")
    expected = available.groupby("send")["log_steps30"].mean()
    table = report(steps(), means=True, labels={("send", 1): "Prompt"}).table["Effect"]
    assert table["Mean outcome, send = 0"] == f"{expected[0]:.3f}"
    assert table["Mean outcome, Prompt"] == f"{expected[1]:.3f}"
    walked = steps(y=steps.frame["log_steps30"] > 0)
    share = (available["log_steps30"] > 0).groupby(available["send"]).mean()
    table = report(walked, means=True, layout="rows").table["Estimate"]
    assert table["Effect", "Mean outcome, send = 1"] == f"{share[1]:.1%}"

    own, shifted = fit(WCLS, df), fit(WCLS, df.assign(y=df["y"] + 2))
    meta = fit(MetaEstimator([("a", make(WCLS)), ("b", make(PWCLS))]), df)
    assert_allclose(meta.outcome_means_, own.outcome_means_)
    assert_allclose(pool_imputations([own, shifted]).outcome_means_, own.outcome_means_ + 1)
    with pytest.raises(ValueError, match="distal outcome"):
        report(DCEE(controls="x").fit(**make_distal_mrt(random_state=0).arguments), means=True)


@pytest.mark.parametrize(
    "option", [{"layout": "wide"}, {"means": "yes"}, {"unit": ""}, {"caption": 1}, {"labels": []}]
)
def test_bad_options_are_named(df, option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        report(fit(WCLS, df), **option)


@pytest.mark.parametrize(
    ("scale", "values", "digits", "expected"),
    [
        (LOG_RELATIVE_RISK, np.log([0.996, 0.992, 0.9999]), 2, ("0.9960", "0.9920 to 0.9999")),
        (SCALES["difference"], [-0.02, -0.03, -0.01], 1, ("-0.02", "-0.03 to -0.01")),
        (SCALES["difference"], [0.02, -0.26, 0.3], 1, ("0.0", "-0.3 to 0.3")),
    ],
)
def test_a_cell_gains_decimals_as_a_whole(scale, values, digits, expected):
    row = pd.Series([*values, 0.1, 0.01], ["estimate", "lower", "upper", "stderr", "pvalue"])
    assert _cells(row, scale, 0.05, digits)[:2] == expected


def test_the_note_says_which_fits_have_which_reference():
    frame = small_trial(n_arms=3)
    fits = {f"to {k}": fit(make(WCLS, reference=k), frame, p_h=arm_columns(3)) for k in (0, 1)}
    note = report(fits).note
    assert "Each arm under “to 1” is set against 1." in note
    assert "Each arm is" not in note
    assert "Each arm is set against 0." in report(fits["to 0"]).note


@pytest.mark.parametrize("role", ["y", "A", "sample_weight"])
@ignoring("SkmrtWarning")
def test_equivalent_participants_are_scaled_from_a_fit_of_the_same_kind(df, role):
    rng = np.random.default_rng(0)
    other = {"y": 10 * df["y"], "A": rng.random(len(df)) < df["p_h"], "sample_weight": df["p_h"]}
    given = {role: other[role].to_numpy()}
    alike = {"own": fit(WCLS, df, **given), "borrowed": fit(PWCLS, df, **given)}
    found = compare({"first": fit(WCLS, df), **alike})["equivalent_participants"]
    assert_allclose(found.drop("first"), compare(alike)["equivalent_participants"])
    assert found.notna().all()


@pytest.mark.parametrize(
    ("moderators", "row", "where"),
    [
        ("location + I(day * (location == 'work'))", "location[T.work]", "I(day * ("),
        ("location + day:I(location == 'work')", "location[T.work]", "day = 0"),
        ("day + I(day**2):slot", "day", "slot = 0"),
    ],
)
def test_a_product_in_disguise_still_says_where_a_row_is_taken(steps, moderators, row, where):
    assert f"“{row}” is taken at {where}" in report(steps(moderators)).note
    assert "is taken at" not in report(steps("location + day + I(day**2)")).note


def test_the_arms_means_have_the_same_decimals(steps):
    centred = steps.frame["log_steps30"] - steps().outcome_means_.iloc[0] - 0.003
    means = report(steps(y=centred), means=True).table.filter(like="Mean outcome", axis=0)
    assert [len(text.partition(".")[2]) for text in means.iloc[:, 0]] == [3, 3]


@ignoring("SkmrtWarning")
def test_pooled_fits_of_other_people_are_no_benchmark(steps):
    def pooled(X):
        shifts = np.random.default_rng(0).normal(scale=0.1, size=(3, len(X)))
        return pool_imputations(
            [steps(X=X.assign(log_steps30=X["log_steps30"] + s)) for s in shifts]
        )

    groups = dict(list(steps.frame.groupby("age_group")))
    table = compare({name: pooled(X) for name, X in groups.items()})
    assert_allclose(
        table["equivalent_participants"], [X["user"].nunique() for X in groups.values()]
    )


@pytest.mark.parametrize(
    ("moderators", "term", "pattern"),
    [
        ("day + I(day**2)", "day", r":day$"),
        ("location * (day + I(day > 20))", "day:location", r"\]:day$"),
        ("ns(day, df=2) + I(day > 20) + slot", "day", "day"),
    ],
)
def test_a_terms_name_stands_for_no_other_term(steps, moderators, term, pattern):
    p_h = {"none": 0.4, "walking": 0.3, "antisedentary": 0.3}
    model = WCLS(moderators, controls="1", reference="none")
    model.fit(steps.frame, **STEPS | {"A": "suggestion", "p_h": p_h})
    own = np.flatnonzero(pd.Index(model.coef_names_).str.contains(pattern))
    coef, cov = model.coef_[own], model.cov_[np.ix_(own, own)]
    found = model.wald_test(term)
    assert (found.statistic, found.df) == (
        pytest.approx(coef @ np.linalg.solve(cov, coef)),
        len(own),
    )
