"""Formulas mean what a user from R expects. Each is checked against columns made by hand."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skmrt import PWCLS, WCLS
from tests.support import STEPS, assert_same, few_people, fit, small_trial


def on_steps(df, moderators):
    return WCLS(moderators, controls="log_steps30pre", p_r=0.6).fit(df, **STEPS)


@pytest.fixture
def df():
    frame = small_trial(40, 40)
    frame["day"] = frame.groupby("user_id").cumcount()
    frame["flag"], frame["step.count"] = frame["x3"] > -1, np.exp(frame["x1"])
    frame["center"] = frame["x2"]
    frame["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame["day"] % 3, "D")
    frame["level"] = pd.Categorical(frame["place"], ["work", "home", "other"], ordered=True)
    return frame


BY_HAND = {
    "I((day>3) + (day>6))": lambda d: [1 * (d.day > 3) + 1 * (d.day > 6)],
    "I((day>3) - flag)": lambda d: [1 * (d.day > 3) - 1 * d.flag],
    "I(-flag)": lambda d: [-1 * d.flag],
    "(x1 + x2)**2": lambda d: [d.x1, d.x2, d.x1 * d.x2],
    "factor(smoker)": lambda d: [d.smoker],
    "relevel(factor(place), ref='work')": lambda d: [d.place == "home", d.place == "other"],
    "ifelse(day > 3, x1, 0)": lambda d: [d.x1 * (d.day > 3)],
    "sqrt(day) + abs(x1) + pmin(day, 4)": lambda d: [d.day**0.5, d.x1.abs(), d.day.clip(None, 4)],
    "log(step.count)": lambda d: [d.x1],
    "I(~flag)": lambda d: [~d.flag],
    "I((day > 3).astype(int))": lambda d: [d.day > 3],
    "I(level > 'work')": lambda d: [d.place != "work"],
    "C(date)": lambda d: [d.day % 3 == 1, d.day % 3 == 2],
    "center + center(day)": lambda d: [d.x2, d.day - d.day[d.study == 1].mean()],
}


@pytest.mark.parametrize("formula", BY_HAND)
def test_a_formula_equals_its_columns(df, formula):
    columns = {f"c{j}": 1.0 * values for j, values in enumerate(BY_HAND[formula](df))}
    expected = fit(WCLS(list(columns), controls="x3"), df.assign(**columns))
    assert_same(fit(WCLS(formula, controls="x3"), df), expected)


@pytest.mark.parametrize("spline", ["ns(x1, df=3)", "cr(x1, df=4)"])
@few_people
def test_natural_splines_are_those_of_the_textbook(df, spline):
    """Hastie, Tibshirani and Friedman's truncated-power basis spans the same curves."""
    x = df["x1"]
    inside = x[df["study"] == 1]
    knots = np.quantile(inside, [0, 1 / 3, 2 / 3, 1])
    cubes = [np.maximum(x - knot, 0) ** 3 for knot in knots]
    d = [(cubes[k] - cubes[3]) / (knots[3] - knots[k]) for k in range(3)]
    df = df.assign(n1=d[0] - d[2], n2=d[1] - d[2])
    found, expected = (
        fit(WCLS(formula, controls="x3"), df).predict(df[df["study"] == 1])
        for formula in (spline, "x1 + n1 + n2")
    )
    assert_allclose(found, expected, atol=1e-6)


def test_a_dot_is_every_feature(df):
    df = df[["y", "a", "study", "user_id", "p_h", "x1", "x2", "x3"]]
    assert_same(fit(WCLS(controls=". - x2"), df), fit(WCLS(controls="x1 + x3"), df))


def test_the_figures_on_heartsteps(heartsteps):
    assert_allclose(on_steps(heartsteps, "I((day>10) + (day>20))").coef_[1], -0.23085, atol=1e-5)
    centred = on_steps(heartsteps, "I(center(day)*center(day))")
    assert_allclose(centred.predict({"day": [0, 1]}), [0.2074, 0.1964], atol=1e-4)
    with pytest.raises(ValueError, match="knots"):
        on_steps(heartsteps, "bs(log_steps30pre, df=8)")


@pytest.mark.parametrize("role", ["moderators", "shared_moderators", "controls"])
@pytest.mark.parametrize("formula", ["day + day**2", "day^2", "x1:(day)**2"])
def test_a_power_of_one_factor_is_refused(df, role, formula):
    with pytest.raises(ValueError, match=r"I\(day\*\*2\)"):
        fit(PWCLS(**{"shared_moderators": "day", "controls": "x3", role: formula}), df)


@pytest.mark.parametrize(
    "term",
    ["I(x1 > x1.quantile(0.9))", "I(x1 == x1.max())", "I(x1 - mean(x1))", "I(x1.cumsum())",
     "I(np.minimum(x1, np.quantile(x1, 0.99)))", "I(x1.shift(1).fillna(0))"],
)  # fmt: skip
def test_a_term_that_depends_on_other_rows_is_refused(df, term):
    with pytest.raises(ValueError, match="other rows"):
        fit(WCLS(term, controls="x3"), df)


def test_a_category_of_time_when_an_external_study_ran_longer(df):
    df = df[(df["study"] == 0) | (df["day"] < 6)]
    model = fit(PWCLS("C(day//3)", "C(day//3)", controls="x3"), df)
    assert len(model.coef_) == 2
    assert len(model.shared_coef_) == 4


@pytest.mark.parametrize(
    "formula",
    ["bs(day, degree=5000)", "poly(x1, 5000)", "C(u//1):C(w//1)",
     "(" + " + ".join(f"I(x1 + {j})" for j in range(20)) + ")**5"],
    ids=lambda formula: formula[:20],
)  # fmt: skip
def test_a_huge_design_is_refused_unbuilt(df, formula):
    df = df.assign(u=np.arange(len(df)), w=np.arange(len(df))[::-1])
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="controls"):
            fit(WCLS(controls=formula), df)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


NUMBERS = st.recursive(
    st.sampled_from(["x1", "x2", "center(x1)", "scale(x2)", "(x1 > 0)", "smoker"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}({})".format, st.sampled_from(["center", "scale", "abs", "tanh"]), inner)
    ),
    max_leaves=4,
)
TERMS = st.builds(
    str.format,
    st.sampled_from(["I({} + x3)", "bs({} + x3, df=4)", "ns({} + x3, df=2)", "poly({} + x3, 2)",
                     "place:I({} + x3)", "C({} + x3 > 0)", "cut({} + x3, 2)"]),
    NUMBERS,
)  # fmt: skip
ROWS = small_trial(60, 0)


@settings(max_examples=60)
@given(TERMS, st.lists(st.integers(0, len(ROWS) - 1), min_size=1, max_size=5))
@pytest.mark.filterwarnings("ignore::skmrt.exceptions.SingleParticipantWarning")
@few_people
def test_predicting_some_rows_equals_predicting_all(term, rows):
    model = fit(WCLS(term, controls="1"), ROWS)
    assert_allclose(model.predict(ROWS.iloc[rows]), model.predict(ROWS)[rows], atol=1e-8)
