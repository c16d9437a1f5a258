import numpy as np
import pytest
from formulaic import model_matrix
from formulaic.transforms import TRANSFORMS
from numpy.testing import assert_allclose

from skmrt import PWCLS, WCLS
from skmrt.formulas import splines
from skmrt.formulas.encoding import encode
from skmrt.formulas.terms import parse
from skmrt.inputs.table import Table
from skmrt.inputs.trial import FeatureStore
from tests.support import TILT, few_people, fit, make

FORMULAS = [
    "1", "0 + x1", "x1*x2*x3", TILT, "bs(x1, 4):x2 + poly(x3, 2)", "scale(x1):bs(x2, knots=[0, 1])",
    "I(x1**2) + center(x2)", "place*x1", "0 + place:C(smoker)", "bs(x1, df=4)*place",
    "C(place, contr.treatment('work'))", "C(place, contr.sum)", "I(x1 > 0) + np.sin(x2)",
]  # fmt: skip


@pytest.mark.parametrize("formula", FORMULAS)
def test_columns_are_formulaics_and_carry_over_to_new_rows(df, formula):
    table = Table(df)
    terms = parse(formula, "controls", table)
    encoder, matrix = encode(terms, FeatureStore(table, np.arange(len(df))))
    theirs = model_matrix(formula, df.astype({"place": object}))
    assert list(encoder.names) == list(theirs.columns)
    assert_allclose(matrix.T, theirs.to_numpy(float), atol=1e-12)
    assert_allclose(
        encoder.transform(FeatureStore(table, np.array([7, 2]))), matrix[:, [7, 2]], atol=1e-12
    )


@pytest.mark.parametrize("formula", [*FORMULAS, "cr(x1, df=4)*place", "C(x1//2):C(x2 > 0) + x3"])
def test_the_width_is_known_exactly_before_the_columns_are_built(df, formula, monkeypatch):
    counts = []
    monkeypatch.setattr("skmrt.formulas.encoding.check_width", lambda n, *_: counts.append(n))
    table = Table(df)
    _, matrix = encode(parse(formula, "controls", table), FeatureStore(table, np.arange(len(df))))
    assert counts[0] <= counts[-1] == len(matrix)


def secret(x):
    return x


@pytest.mark.parametrize("name", ["secret", "read_expression", "as_number"])
def test_formulas_see_neither_the_callers_names_nor_ours(df, name):
    """A function's name passes the check of the columns, so only the evaluation can refuse it."""
    with pytest.raises(ValueError, match=f"name '{name}' is not defined"):
        WCLS(f"{name}(x1)").fit(df, "y", "a", groups="user_id", p_h="p_h")


@pytest.mark.parametrize("shared", ["x2", "x2 + place"])
@pytest.mark.parametrize("moderators", ["bs(x1, df=4)", "center(x1)"])
@few_people
def test_knots_and_centres_are_the_internal_studys(df, moderators, shared):
    """So S spans R exactly, and methods can be compared coefficient by coefficient."""
    df["x1"] += 1 - df["study"]
    pooled = fit(make(PWCLS, moderators=moderators, shared_moderators=shared), df)
    own = fit(make(WCLS, moderators=moderators), df)
    states = [model._result.target.moderators.state for model in (pooled, own)]
    assert states[0] == states[1]
    alone = fit(make(PWCLS, moderators=moderators, shared_moderators="1"), df)
    assert_allclose(alone.coef_, alone.shared_coef_, rtol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"df": 5},
        {"df": 3, "degree": 2},
        {"df": 6, "include_intercept": True},
        {"df": 9},
        {"knots": [0.5], "degree": 0},
    ],
)
@pytest.mark.parametrize("floor", [-9, 0])  # the second ties knots at the lower end
def test_b_splines_are_formulaics_within_the_range_and_beyond(options, floor):
    x, ours, theirs = np.maximum(np.random.default_rng(0).normal(size=200), floor), {}, {}
    for values in (x, np.linspace(-5, 5, 20_001)):  # more than one batch
        found = splines.bs(values, **options, _state=ours)
        wanted = TRANSFORMS["bs"](values, **options, extrapolation="extend", _state=theirs)
        assert (list(found), ours) == (list(wanted), theirs)
        assert_allclose(list(found.values()), list(wanted.values()), atol=1e-10)
