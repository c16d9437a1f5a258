"""R's spellings give R's columns, or are refused with ours.

model_matrices.json holds the columns of R 4.6.1's model.matrix on ROWS, to ten digits.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmrt import WCLS
from skmrt.exceptions import LabelWarning
from skmrt.formulas.encoding import encode
from skmrt.formulas.terms import parse
from skmrt.inputs.table import Table
from skmrt.inputs.trial import FeatureStore
from tests.support import STEPS, fit

IN_R = json.loads(Path(__file__).with_name("model_matrices.json").read_text(encoding="utf-8"))
ROWS = pd.DataFrame(
    {
        "day": [0, 3, 7, 10, 14, 18, 20, 23, 27, 31, 36, 40],
        "slot": [1, 2, 3, 4, 5, 1, 2, 3, 4, 5, 2, 4],
        "home": [1, 0, 1, 1, 0, 0, 1, 1, 0, 1, 0, 1],
        "place": ["home", "other", "work"] * 4,
    }
)


def columns(formula, rows=ROWS):
    table = Table(rows)
    return encode(parse(formula, "moderators", table), FeatureStore(table, np.arange(len(rows))))[1]


@pytest.mark.parametrize("formula", IN_R)
def test_the_columns_are_rs(formula):
    assert_allclose(columns(formula), IN_R[formula], rtol=1e-8, atol=1e-9)


def test_a_condition_on_heartsteps(heartsteps):
    heartsteps["home"] = heartsteps["location"] == "home"
    model = WCLS("I(day > 20 & home)", controls="log_steps30pre", p_r=0.6).fit(heartsteps, **STEPS)
    assert_allclose(model.coef_, [0.1395, -0.0664], atol=5e-5)
    assert model.coef_names_[1] == "I((day > 20) & home)"


def test_text_and_quoted_names_are_left_alone():
    rows = ROWS.assign(**{"a > b & c": ROWS["home"], "T": ROWS["day"]}, text="x > 1 & %% !")
    assert_allclose(columns("I(`a > b & c` & T > 20)", rows), columns("I(home & (day > 20))"))
    assert columns("0 + I(text == 'x > 1 & %% !')", rows).all()


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("I(slot %in% c(1, 2))", "isin"),
        ("slot %in% c(1, 2)", "isin"),
        ("I(day %% 7)", "Write % "),
        ("I(day %/% 7)", "Write //"),
        ("bs(day, knots=1:3)", r"c\(1, 2, 3\)"),
        ("bs(day, knots=seq(10, 30, 10))", "numbers out"),
        ("is.na(day)", "isna"),
        ("poly(day, 2, raw=T)", "TRUE"),
        ("factor(home, labels=c('out', 'in'))", "map"),
        ("interaction(home, place)", r"a\*b"),
        ("splines::ns(day, 3)", "package out"),
        ("I(!home)", "~"),
        ("I(day > 3 && home)", "Write &"),
    ],
)
def test_what_only_r_has_is_refused_with_our_spelling(formula, advice):
    with pytest.raises(ValueError, match=f"not understood.*{advice}"):
        columns(formula)


def test_a_number_for_a_reference_level_warns_where_r_differs():
    rows = ROWS.assign(k=ROWS["slot"] - 1)
    with pytest.warns(LabelWarning, match="level 2 the reference.*choose 1"):
        found = columns("relevel(factor(k), ref=2)", rows)
    assert_allclose(found, columns("relevel(factor(k), ref='2')", rows))
    assert_allclose(found, columns("relevel(factor(slot), ref=3)"))


def test_a_stored_fit_keeps_the_codes_that_it_was_fitted_with(df):
    """The second release counted from 0, and its encoders name no edition."""
    df = df[df["study"] == 1]
    new, old = (fit(WCLS("cut(x1, 3, labels=FALSE)", controls="1"), df) for _ in range(2))
    del vars(old._result.target.moderators)["edition"]
    assert_allclose(new.predict(df) - pickle.loads(pickle.dumps(old)).predict(df), new.coef_[1])


@pytest.mark.parametrize(
    "formula",
    [
        " + ".join(["x1"] * 20_000),
        " + ".join(f"a_long_name_{j}" for j in range(6000)),
        "I(" + " + ".join(["x1"] * 500) + ")",
        "I(" + "(" * 500 + "x1" + ")" * 501,
    ],
    ids=["repeats", "names", "a long sum", "brackets"],
)
def test_an_oversized_formula_is_refused_briefly(df, formula):
    with pytest.raises(ValueError, match="controls") as caught:
        fit(WCLS(controls=formula), df)
    assert len(str(caught.value)) < 1000


@pytest.mark.parametrize(
    ("formula", "flag"),
    [
        ("flag/day", "flag"),
        ("flag + day %in% flag", "flag"),
        ("`is home`/day", "flag"),
        ("I(slot > 2)/day", "slot > 2"),
        ("I(~flag)/day", "~flag"),
    ],
)
def test_a_slope_nested_in_a_condition_has_a_column_on_each_side(formula, flag):
    rows = ROWS.assign(**dict.fromkeys(["flag", "is home"], ROWS["home"] == 1))
    on, day = rows.eval(flag), rows["day"]
    assert_allclose(columns(formula, rows), [np.ones(12), on, ~on * day, on * day])


def test_nesting_leaves_a_number_or_a_condition_with_its_margin_as_it_is():
    rows = ROWS.assign(flag=ROWS["day"] > 18)
    assert_allclose(columns("home/day"), columns("home + home:day"))
    assert str(parse("day + flag/day", "moderators", Table(rows))) == "day + flag + flag:day"
    assert np.linalg.matrix_rank(found := columns("flag/place", rows)) == len(found) == 6


@pytest.mark.parametrize(
    "test", ["slot == '2'", "'2' != slot", "slot.isin(['2'])", "factor(slot) == '2'", "place == 1"]
)
def test_a_number_is_not_compared_with_text(test):
    with pytest.raises(ValueError, match="compares a number with text"):
        columns(f"ifelse({test}, 0, day)")


def test_a_factor_is_compared_by_its_values():
    assert_allclose(columns("0 + I(factor(place) == 'home')"), [ROWS["place"] == "home"])


def test_ifelse_makes_text_of_a_number_among_text():
    rows = ROWS.assign(where=ROWS["place"].where(ROWS["home"] == 1, "0"))
    assert_allclose(columns("ifelse(home, place, 0)"), columns("where", rows))


def test_a_bare_comparison_is_told_of_i():
    with pytest.raises(ValueError, match=r"inside I\(\.\.\.\)"):
        columns("(day > 10) * place")


def test_tied_knots_are_merged_in_the_controls_alone(heartsteps):
    spline, before = (
        "ns(log_steps30pre, df=4)",
        heartsteps.query("available == 1")["log_steps30pre"],
    )
    knots = [knot for knot in before.quantile([0.25, 0.5, 0.75]) if knot > before.min()]
    found = WCLS(controls=spline).fit(heartsteps, **STEPS)
    stated = WCLS(controls=f"ns(log_steps30pre, knots={knots})").fit(heartsteps, **STEPS)
    assert_allclose(found.coef_, stated.coef_)
    assert "distinct knots" in " ".join(str(found.summary()).split())
    with pytest.raises(ValueError, match=r"In moderators.*tied knots"):
        WCLS(spline, controls="1").fit(heartsteps, **STEPS)
