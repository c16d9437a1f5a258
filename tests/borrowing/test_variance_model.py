"""Weighting rows by their noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.tree import DecisionTreeRegressor

from examples.validation._scenarios import COMMON, arguments, curved_and_noisy, unlike
from skmrt import AWCLS, DRWCLS, PETWCLS, PWCLS, WCLS
from skmrt.datasets import make_mrt
from skmrt.exceptions import MisfitWarning, WeightingWarning
from skmrt.model_selection import ParticipantKFold
from tests.support import TILT, assert_recovers, assert_same, ignoring, make, rough_tilt


@pytest.fixture(scope="module")
def data():
    return make_mrt(60, 60, random_state=0)


@rough_tilt
@pytest.mark.filterwarnings("ignore::skmrt.exceptions.OverlapWarning")
@pytest.mark.parametrize("method", [AWCLS, PWCLS, DRWCLS, PETWCLS])
def test_the_shared_effect_gets_far_nearer_the_truth(data, method):
    plain, weighted = (make(method, variance_model=v).fit(**data.arguments) for v in (None, "auto"))
    errors = [np.linalg.norm(model.shared_coef_ - [1, 2, -3]) for model in (plain, weighted)]
    assert errors[1] < errors[0] / 2
    assert weighted.weighting_test_.df == 2
    assert "Effective rows" in str(weighted.summary())


@pytest.mark.parametrize(
    "variance_model", ["auto", "I(x2**2) + x2 + x1", HistGradientBoostingRegressor(max_iter=20)]
)
@pytest.mark.parametrize("design", [{}, {"n_arms": 3}, {"n_external": 0}, {"n_external": [30, 30]}])
def test_every_kind_of_model_in_every_design(variance_model, design):
    data = make_mrt(**{"n_internal": 60, "n_external": 60} | design, random_state=0)
    internal = data.study.iloc[0]
    plain, weighted = (
        make(PWCLS, variance_model=v, internal=internal).fit(**data.arguments)
        for v in (None, variance_model)
    )
    assert (weighted.stderr_ < 0.7 * plain.stderr_).all()
    assert_recovers(weighted, data.coef, 3.5)


def test_the_doubly_robust_method_loses_nothing(data):
    plain, weighted = (
        make(DRWCLS, density_ratio_model=TILT, variance_model=v).fit(**data.arguments)
        for v in (None, "auto")
    )
    assert_same(*(model.components_["internal"] for model in (plain, weighted)), rtol=0.05)


def test_a_noisy_study_no_longer_hurts():
    given = arguments(unlike(0, noise=5))
    model = PWCLS("1", "home", **COMMON, variance_model="auto").fit(**given)
    assert model.stderr_ < 1.02 * WCLS(**COMMON).fit(**given).stderr_


def test_a_regressor_is_cross_fitted():
    """A full tree fitted to its own rows would give the small residuals all the weight."""
    given = arguments(unlike(0))
    plain, weighted = (
        PWCLS("1", "home + x", **COMMON, variance_model=v).fit(**given)
        for v in (None, DecisionTreeRegressor(random_state=0))
    )
    assert len(weighted.variance_model_) == 5
    assert_allclose(weighted.stderr_, plain.stderr_, rtol=0.1)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_outcomes_units_do_not_matter(data, unit):
    model = make(PWCLS, variance_model="auto")
    expected = model.fit(**data.arguments).conf_int()
    assert_allclose(model.fit(**data.arguments | {"y": unit * data.y}).conf_int() / unit, expected)


def test_a_constant_stratum_and_tied_knots():
    given = arguments(unlike(0))
    df = given["X"] = given["X"].assign(tied=lambda d: np.maximum(d.x - 1, 0))
    df["y"] *= df.home
    model = PWCLS("home", "home + tied", **COMMON | {"controls": "home"}, variance_model="auto")
    assert_recovers(model.fit(**given), [0, 0.3], 3)


def test_residuals_of_zero():
    given = arguments(unlike(0))
    given["X"] = given["X"].assign(y=lambda d: d.w + d.a * (1 + d.home))
    model = PWCLS("home", "home", **COMMON, variance_model="auto").fit(**given)
    assert_allclose(model.coef_, [1, 1])


@ignoring("DiscrepancyWarning")
def test_a_wrong_model_of_the_effect_is_warned_of():
    given = arguments(curved_and_noisy(0, n=400))
    with pytest.warns(WeightingWarning), pytest.warns(MisfitWarning):
        model = PWCLS("1", "x", **COMMON, variance_model="auto").fit(**given)
    assert model.weighting_test_.pvalue < 0.01
    assert_recovers(model.set_params(shared_moderators="x + I(x**2)").fit(**given), 0.3)


@pytest.mark.parametrize("formula", ["x3", "x1 + a", "y"])
def test_a_formula_beyond_the_shared_moderators_is_refused(df, formula):
    with pytest.raises(ValueError, match="variance_model.*(shared|outcome|treatment)"):
        make(PWCLS, variance_model=formula).fit(df, "y", "a", "study", groups="user_id", p_h="p_h")


def test_a_formula_may_name_the_study(df):
    fits = [
        make(PWCLS, variance_model=v).fit(df, "y", "a", "study", groups="user_id", p_h="p_h")
        for v in ("x2", "x2 + study")
    ]
    assert_same(*fits, rtol=1e-6)


def test_a_search_chooses_the_variance_model(data):
    X = data.frame.drop(columns="y").set_index(["user_id", data.frame.index])
    trees = {"variance_model": [DecisionTreeRegressor()], "variance_model__max_depth": [1, 4]}
    grid = [{"variance_model": [None, "1", LinearRegression(), "auto"]}, trees]
    search = GridSearchCV(make(PWCLS), grid, cv=ParticipantKFold(3), error_score="raise")
    search.fit(X, data.y.to_numpy(), A="a", study="study", p_h="p_h", groups=data.groups)
    none, constant, _, auto, stump, tree = search.cv_results_["mean_test_score"]
    assert abs(none - constant) < 0.1 < auto - constant
    assert stump < tree


def test_rows_with_no_outcome_do_not_count_in_the_variance():
    """At home, most outcomes are hidden. The noise there is no smaller for that."""
    given = arguments(unlike(0, n=200))
    df = given["X"]
    hidden = np.random.default_rng(0).random(len(df)) < 0.7 * df.home
    given["X"] = df.assign(y=(df.y + 4 * df.home * df.x).mask(hidden))
    model = PWCLS("1", "home", controls="w", internal=0, missing="weight", variance_model="home")
    expected = np.log(np.sqrt((1.34 + 2 * 4 * 0.3 + 16) / 1.34))
    assert_allclose(model.fit(**given).variance_model_["home"], expected, atol=0.06)
