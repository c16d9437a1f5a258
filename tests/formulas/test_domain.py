"""The values at which a table or a plot holds the moderators."""

import itertools

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from skmrt import WCLS
from skmrt.plotting import plot_effect
from tests.support import fit, ignoring


@pytest.fixture
def days(df):
    return df.assign(day=df.index % 21)[df["study"] == 1]


@pytest.mark.parametrize("formula", ["factor(day % 2)", "cut(day, 3)", "C(day // 7)"])
def test_a_computed_category_shows_each_of_its_levels(days, formula):
    model = fit(WCLS(f"0 + {formula}", controls="1"), days)
    assert_allclose(np.sort(model.effect_table()["estimate"]), np.sort(model.coef_))
    drawn = max((line.get_ydata() for line in plot_effect(model).lines), key=len)
    assert_allclose(np.unique(drawn), np.sort(model.coef_))
    pyplot.close("all")


@ignoring("ProbabilityWarning")  # repeated rows were not randomized apart
def test_a_weight_holds_a_number_where_repeated_rows_do(days):
    weight = 1 + 3 * (days["x1"] > 0) + days["day"] // 5
    model = WCLS("x1 + smoker + cut(day, 2)", controls="1")
    found = fit(model, days, sample_weight=weight).effect_table().reset_index()
    assert_allclose(found["x1"], np.average(days["x1"], weights=weight))
    repeated = fit(model, days.loc[days.index.repeat(weight)])
    assert_allclose(found, repeated.effect_table().reset_index())


@pytest.mark.parametrize(
    "at",
    [{"x1": range(10**9)}, {"x1": itertools.count()}, dict.fromkeys(["x1", "x2"], range(40_000))],
)
def test_an_oversized_table_is_refused(days, at):
    with pytest.raises(ValueError, match="limit of 1,000,000"):
        fit(WCLS("x1 + x2", controls="1"), days).effect_table(at)
