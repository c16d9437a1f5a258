"""Searches and pipelines around an estimator, as members and as reported fits."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import clone, config_context
from sklearn.compose import make_column_transformer
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, HalvingRandomSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.utils import estimator_html_repr

from skmrt import DRWCLS, PWCLS, WCLS, ExternalEffect, MetaEstimator, compare, report
from skmrt.datasets import make_mrt
from skmrt.exceptions import PipelineWarning
from skmrt.model_selection import ParticipantKFold
from tests.support import COLUMNS, assert_same, fit, ignoring, make, polynomial

DEGREE = "outcome_model__polynomialfeatures__degree"


def search(**options):
    model = make(PWCLS, outcome_model=polynomial(1))
    return GridSearchCV(model, {DEGREE: [1, 3]}, cv=ParticipantKFold(2), **options)


def scaling(column, model, scaler=None):
    step = make_column_transformer(
        (scaler or StandardScaler(), [column]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    return make_pipeline(step.set_output(transform="pandas"), model)


def routed(wrapper, df):
    roles = {role: df[name] for role, name in COLUMNS.items()}
    with config_context(enable_metadata_routing=True):
        return wrapper.fit(df[["x1", "x2", "x3"]], **roles)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("by_name", [False, True])
def test_a_search_and_a_pipeline_give_the_figures_of_what_they_end_in(df, routing, by_name):
    members = [("own", scaling("x3", make(WCLS))), ("tuned", search())]
    roles = COLUMNS if by_name else {role: df[name] for role, name in COLUMNS.items()}
    with config_context(enable_metadata_routing=routing):
        model = MetaEstimator(members).fit(df, **roles)
    plain = [("own", make(WCLS)), ("tuned", make(PWCLS, outcome_model=polynomial(3)))]
    wanted = fit(MetaEstimator(plain), df)
    assert_same(model, wanted, rtol=1e-6)
    assert model.named_estimators_["tuned"].best_params_ == {DEGREE: 3}
    again = pickle.loads(pickle.dumps(model))
    given = {"y": "y"} if by_name else roles
    assert_allclose(again.score(df, **given), wanted.score(df, "y"))
    assert_allclose(again.predict(df[["x1"]]), wanted.predict(df), rtol=1e-6)
    methods = report(model).methods
    assert "For the member “own”, the values of x3 were those that came out of" in methods
    assert f"Cross-validation chose {DEGREE}".casefold() in methods.casefold()


def test_the_outcome_and_the_treatment_are_no_default_features_of_a_wrapped_member(df):
    X = df[["x1", "x2", *COLUMNS.values()]]
    wrapped = make_pipeline(SimpleImputer().set_output(transform="pandas"), PWCLS("x1"))
    assert_same(fit(MetaEstimator([("one", wrapped)]), X), fit(PWCLS("x1"), X))


def test_fitted_wrappers_are_combined_with_no_refit(df):
    tuned, own = routed(search(), df), routed(scaling("x3", make(WCLS)), df)
    wanted = MetaEstimator.from_fitted({"own": own[-1], "tuned": tuned.best_estimator_})
    model = MetaEstimator.from_fitted({"own": own, "tuned": tuned})
    assert_same(model, wanted)
    frozen = [("own", FrozenEstimator(own)), ("tuned", FrozenEstimator(tuned))]
    assert_same(fit(MetaEstimator(frozen), df), wanted)
    routed(own, df.iloc[:150])
    assert_same(model.named_estimators_["own"][-1], wanted.named_estimators_["own"])
    with pytest.raises(ValueError, match="'tuned', a GridSearchCV, is not fitted"):
        MetaEstimator.from_fitted({"tuned": search()})


def test_members_must_change_the_moderators_and_the_outcome_alike(df):
    own = scaling("x1", make(WCLS))
    for other in (make(PWCLS), scaling("x1", make(PWCLS), MinMaxScaler())):
        with pytest.raises(ValueError, match="units of 'x1'"):
            fit(MetaEstimator([("own", own), ("other", other)]), df)
    with pytest.raises(ValueError, match="units of 'y'"):
        fit(MetaEstimator([("own", scaling("y", make(WCLS))), ("other", make(PWCLS))]), df)

    alike = fit(MetaEstimator([("own", own), ("other", scaling("x1", make(PWCLS)))]), df)
    plain = fit(MetaEstimator([("own", make(WCLS)), ("other", make(PWCLS))]), df)
    assert_allclose(alike.predict(df), plain.predict(df), rtol=1e-6)
    assert "x1 (as transformed)" in report(alike).table.index
    with pytest.warns(PipelineWarning, match="'x1' are as transformed"):
        alike.effect_table()


def test_a_wrapped_bound_is_refused(df):
    with pytest.raises(ValueError, match="has max_discrepancy"):
        fit(MetaEstimator([("one", scaling("x3", make(PWCLS, max_discrepancy=1)))]), df)


def test_the_diagram_shows_the_members():
    html = estimator_html_repr(MetaEstimator([("<own>", make(WCLS)), ("tuned", search())]))
    assert all(text in html for text in ("sk-parallel-item", "&lt;own&gt;", "GridSearchCV"))


@pytest.mark.parametrize(
    "options",
    [
        {"scoring": "r2"},
        {"scoring": get_scorer("neg_mean_squared_error")},
        {"scoring": ["r2", "neg_mean_squared_error"], "refit": "r2"},
    ],
)
def test_a_search_by_a_metric_of_predictions_warns_wherever_it_is_handed_over(df, options):
    found, words = routed(search(**options), df), "compares `predict` with y"
    with pytest.warns(PipelineWarning, match=words):
        assert words in report(found).methods
    with pytest.warns(PipelineWarning, match=words):
        compare({"tuned": found})
    with pytest.warns(PipelineWarning, match=words):
        assert words in " ".join(MetaEstimator.from_fitted({"tuned": found}).warnings_)


@ignoring("PrecisionWarning")
def test_each_model_has_its_term_of_the_score_and_can_be_searched_on(df):
    df = df.assign(y=df["y"].mask(np.arange(len(df)) % 7 == 0))
    model = make(DRWCLS, propensity_model="x1 + x2", variance_model="auto", missing="weight")
    terms = fit(model, df, p_h=None).score_by_model(df, "y")
    assert set(terms.index) == {name for name in model.get_params() if name.endswith("_model")}
    assert terms.sum() == model.score(df, "y")
    other = fit(clone(model).set_params(density_ratio_model="x1"), df, p_h=None)
    moved = other.score_by_model(df, "y") - terms
    assert moved.index[moved.abs() > 1e-12].tolist() == ["density_ratio_model"]

    def tilt_alone(model, X, y):
        return model.score_by_model(X, y)["density_ratio_model"]

    grid = {"density_ratio_model": ["1", "x1 + x2"]}
    tuned = GridSearchCV(make(DRWCLS), grid, cv=ParticipantKFold(2), scoring=tilt_alone)
    meta = fit(MetaEstimator([("tuned", tuned)]), df.dropna())
    assert meta.estimators_[0].best_params_ == {"density_ratio_model": "x1 + x2"}


def test_a_formula_that_named_another_column_of_an_array_warns():
    data = make_mrt(20, 20, random_state=0).arguments
    with config_context(enable_metadata_routing=True):
        wrong = make_pipeline(SimpleImputer(), WCLS("x1", controls="x2")).fit(**data)
        named = clone(wrong).set_output(transform="pandas").fit(**data)
        from_zero = clone(wrong).fit(**data | {"X": data["X"].set_axis(["x0", "x1", "x2"], axis=1)})
    for use in (report, lambda fit: ExternalEffect.from_estimator(fit, "pilot")):
        with pytest.warns(PipelineWarning, match="'x1'.* stood for the column 'x2'.*set_output"):
            use(wrong)
        use(named), use(from_zero)


def test_a_halving_search_is_told_of_its_resources(df):
    model, grid = make(PWCLS, outcome_model=Ridge()), {"outcome_model__alpha": [1, 10, 100]}
    halving = HalvingRandomSearchCV(
        model, grid, n_candidates=3, cv=ParticipantKFold(2), error_score="raise", random_state=0
    )
    with pytest.raises(ValueError, match="halving search.*min_resources") as error:
        routed(halving, df)
    assert "correct A" not in str(error.value)


@pytest.mark.filterwarnings("ignore:OptunaSearchCV is experimental", "ignore:`optuna")
def test_a_search_from_optuna_is_reported_and_combined(df):
    optuna, integration = map(pytest.importorskip, ("optuna", "optuna_integration"))
    grid = {"outcome_model__alpha": optuna.distributions.FloatDistribution(1, 10)}
    model, folds = make(PWCLS, outcome_model=Ridge()), ParticipantKFold(2, study="study")
    tuned = integration.OptunaSearchCV(model, grid, cv=folds, n_trials=2, random_state=0)
    meta = fit(MetaEstimator([("tuned", tuned)]), df)
    assert_same(meta, fit(model.set_params(**meta.estimators_[0].best_params_), df))
    assert "chose outcome_model__alpha" in report(meta.estimators_[0]).methods
