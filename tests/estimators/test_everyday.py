"""Weights, missing outcomes, tests by term, one-sided tests, offsets and sites."""

import warnings
from functools import partial

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from examples.validation._scenarios import COMMON, arguments, missing_outcomes
from skmrt import EMEE, PEMEE, PWCLS, WCLS, ExternalEffect, MetaEstimator
from skmrt.exceptions import BoundedProbabilityWarning, MissingDataWarning
from skmrt.simulation import evaluate
from tests.support import (
    ADDITIVE,
    COLUMNS,
    METHODS,
    STEPS,
    arm_columns,
    assert_same,
    few_people,
    fit,
    make,
    rough_tilt,
    small_trial,
)

WEIGHTED = [
    *(make(method) for method in METHODS),
    make(PWCLS, moderators="center(x1)", propensity_model="x1", p_r="center(x1)"),
    make(PWCLS, max_discrepancy=2, variance_model="auto"),
    make(PEMEE, max_discrepancy=0.1),
    make(PWCLS, missing="weight"),
    MetaEstimator([("own", make(WCLS)), ("pooled", make(PWCLS))]),
]


@pytest.mark.filterwarnings("ignore::skmrt.exceptions.SkmrtWarning")
@pytest.mark.parametrize("model", WEIGHTED, ids=lambda model: type(model).__name__)
def test_whole_weights_are_repeated_rows_and_their_scale_is_free(df, model):
    df["n"] = np.random.default_rng(0).integers(0, 4, len(df))
    if getattr(model, "missing", None) == "weight":
        df.loc[::5, "y"] = np.nan
    given = {"p_h": None} if getattr(model, "propensity_model", None) else {}
    weighted = fit(sklearn.clone(model), df, sample_weight="n", **given)
    assert_same(weighted, fit(sklearn.clone(model), df.loc[df.index.repeat(df.n)], **given), 1e-5)
    assert_same(weighted, fit(sklearn.clone(model), df, sample_weight=df.n / 700, **given), 1e-5)


def test_score_and_learners_take_the_weights(df):
    df["n"] = np.random.default_rng(0).integers(1, 4, len(df))
    repeated = df.loc[df.index.repeat(df.n)]
    learner = make_pipeline(StandardScaler(), LinearRegression())
    weighted = fit(make(PWCLS, outcome_model=learner), df, sample_weight="n")
    plain = fit(make(PWCLS, outcome_model=learner), repeated)
    assert_same(weighted, plain)
    assert_allclose(weighted.score(df, "y"), plain.score(repeated, "y"))
    routed = {name: df[column] for name, column in COLUMNS.items()}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(make_pipeline(weighted), {}, cv=GroupKFold(2), error_score="raise")
        search.fit(df[["x1", "x2", "x3"]], **routed, sample_weight=df["n"])
    assert_same(search.best_estimator_[-1], plain)


@pytest.mark.parametrize(("value", "cause"), [(-1, "negative"), (np.nan, "missing"), (0, "0|zero")])
def test_bad_weights(df, value, cause):
    with pytest.raises(ValueError, match=f"sample_weight.*({cause})"):
        fit(WCLS, df, sample_weight=np.full(len(df), value))


def test_sites_as_groups_each_counted_once(df):
    """With a weight of one over its size, a site's rows may be repeated to no effect."""
    df["site"] = df["user_id"] % 10
    fits = [
        fit(
            WCLS,
            d,
            groups="site",
            sample_weight=1 / d.groupby(["study", "site"]).y.transform("size"),
        )
        for d in (df, df.loc[df.index.repeat(1 + (df["site"] == 0))].reset_index())
    ]
    assert_same(*fits)
    assert len(fits[0].influence_) == 10


@pytest.mark.parametrize("method", ADDITIVE)
def test_weighting_mends_what_dropping_biases(method):
    shared = {} if method is WCLS else {"shared_moderators": "w"}
    models = {
        "drop": method(**shared, **COMMON, missing="drop"),
        "weight": method(**shared, **COMMON, missing="weight"),
        "learner": method(**shared, **COMMON, missing="weight", outcome_model=LinearRegression()),
    }
    found = evaluate(models, partial(missing_outcomes, n=100), 25, random_state=0)
    assert (found["bias"].abs() > 3 * found["bias_mcse"]).tolist() == [True, False, False]


@rough_tilt
@pytest.mark.parametrize("method", METHODS)
def test_weighting_changes_nothing_where_nothing_is_missing(df, method):
    assert_same(fit(make(method, missing="weight"), df), fit(method, df))


def test_limits_of_weighting(df):
    df.loc[::4, "y"] = np.nan
    tree = DecisionTreeClassifier(random_state=0)
    assert (
        len(fit(make(WCLS, missing="weight", missingness_model=tree), df).missingness_model_) == 5
    )
    with pytest.warns(BoundedProbabilityWarning):
        hidden = df.assign(y=df["y"].fillna(0).where(df["x1"] + df["x3"] / 9 < 0))
        fit(make(WCLS, missing="weight", missingness_model="x1"), hidden)
    with pytest.raises(ValueError, match="'x2'.*missing"):
        fit(make(WCLS, missing="weight"), df.assign(x2=df["y"].shift()))
    with pytest.raises(ValueError, match="missingness_model.*missing='weight'"):
        fit(make(WCLS, missing="drop", missingness_model="x1"), df)


def test_one_sided_tests(df):
    model = fit(WCLS, df)
    t = model.coef_ / model.stderr_
    greater, less = (model.summary(alternative=side).table for side in ("greater", "less"))
    assert_allclose(greater["pvalue"], stats.t.sf(t, model.df_))
    assert_allclose(less["pvalue"], stats.t.cdf(t, model.df_))
    assert_allclose(np.column_stack([greater["lower"], less["upper"]]), model.conf_int(0.1))
    assert np.isposinf(model.contrast("x1", alternative="greater")["upper"]).all()
    with pytest.raises(ValueError, match="alternative"):
        model.conf_int(alternative="one-sided")


@pytest.mark.parametrize(
    ("term", "pattern"),
    [("place", r"^\d:place"), ("x1:place", "x1:place"), ("place:x1", "x1:place"),
     ("bs(x2, df=3)", "bs"), ("x2", "bs"), ("x1", "x1$")],
)  # fmt: skip
@few_people
def test_a_term_is_all_its_columns_in_every_arm(term, pattern):
    model = WCLS("x1*place + bs(x2, df=3)", controls="1")
    fit(model, small_trial(80, 0, n_arms=3), p_h=arm_columns(3))
    chosen = model.summary().table.index.str.contains(pattern)
    found, expected = model.wald_test(term), model.wald_test(np.eye(len(chosen))[chosen])
    assert found.df == chosen.sum()
    assert_allclose(found.pvalue, expected.pvalue)


def test_probabilities_that_are_no_function_of_the_moderators(df):
    df["q"] = np.where(df["smoker"], 0.4, 0.6)
    assert fit(WCLS("smoker", controls="x3", p_r="q"), df).coef_.shape == (2,)
    with pytest.raises(ValueError, match="p_r.*moderators"):
        fit(WCLS("place", controls="x3", p_r="q"), df)


def test_an_offset_is_a_rate_weighted_by_its_exposure(df):
    df["hours"] = np.random.default_rng(0).uniform(1, 9, len(df))
    df["event"] = np.random.default_rng(1).poisson(df["hours"] * np.exp(0.3 * df["a"]))
    model = fit(EMEE("x1", controls="x3 + offset(log(hours))", p_r=0.5), df)
    rate = {"y": df["event"] / df["hours"], "sample_weight": "hours"}
    assert_same(model, fit(EMEE("x1", controls="x3", p_r=0.5), df, **rate))
    with pytest.raises(ValueError, match="offset"):
        fit(WCLS(controls="offset(hours)"), df)


def test_learned_controls_have_no_table(df):
    with pytest.raises(ValueError, match="no table of controls"):
        fit(make(WCLS, outcome_model=LinearRegression()), df).control_table()


def test_a_dropped_row_needs_no_weight(heartsteps):
    y = np.log(heartsteps["steps30"] + 0.5)
    model = WCLS(controls="log_steps30pre", p_r=0.6, missing="drop")
    weight = (1 + heartsteps["slot"]).where(y.notna())
    model.fit(heartsteps, **STEPS | {"y": y.to_numpy()}, sample_weight=weight)
    assert_allclose([model.coef_, model.stderr_], [[0.1503], [0.0777]], atol=5e-5)
    with pytest.raises(ValueError, match="every row in use a weight"):
        model.fit(heartsteps, **STEPS, sample_weight=weight)


@pytest.mark.parametrize(("moderators", "controls"), [("1", "place + home"), ("x1", "ns(x1, 3)")])
def test_a_collinear_control_blanks_its_own_row_alone(df, moderators, controls):
    model = fit(WCLS(moderators, controls=controls), df.assign(home=df["place"] == "home"))
    assert model.control_table()["stderr"].isna().sum() == 1


def test_a_margin_shows_no_relative_risk(df):
    model = fit(EMEE, df)
    table = model.contrast(["Intercept = -0.105", "Intercept = x1"]).filter(like="relative_risk")
    assert table.iloc[0].isna().all()
    assert_allclose(table.iloc[1, 0], np.exp(model.coef_[0] - model.coef_[1]))


def test_a_search_over_missing_prefers_weights_only_where_they_explain_something():
    data = missing_outcomes(0)
    given, complete = arguments(data), data["X"]["y"].fillna(0)
    at_random = complete.mask(np.random.default_rng(0).random(len(complete)) < 0.3)

    def gain(X):
        train, test = (given | {"X": X[X.id % 2 == half]} for half in (0, 1))
        with warnings.catch_warnings(action="ignore", category=MissingDataWarning):
            fits = [
                WCLS(controls="w", internal=0, missing=m).fit(**train) for m in ("drop", "weight")
            ]
        return fits[1].score(**test) - fits[0].score(**test)

    assert gain(data["X"]) > 0.03
    assert abs(gain(data["X"].assign(y=at_random))) < 0.01


@rough_tilt
def test_with_a_summary_weights_count_relative_to_their_mean(df):
    pilot = ExternalEffect.from_estimator(
        fit(make(WCLS, moderators="x1 + x2"), small_trial(seed=5)), "p"
    )
    model, weight = make(PWCLS, external_effects=pilot), 1 + df.index % 3
    assert_same(*(fit(clone(model), df, sample_weight=k * weight) for k in (1, 7)))
