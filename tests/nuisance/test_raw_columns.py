"""Pipelines as scikit-learn's users write them, on X's own columns."""

import pickle

import lightgbm
import numpy as np
import polars as pl
import pytest
import xgboost
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler, TargetEncoder

from examples.validation._scenarios import ROLES, awkward
from skmrt import DCEE, DRWCLS, EMEE, ETWCLS, MCEE, PETWCLS, PWCLS, WCLS, report
from skmrt.datasets import make_mrt
from skmrt.exceptions import MissingDataWarning, PipelineWarning
from skmrt.model_selection import ParticipantKFold
from skmrt.preprocessing import RawColumns
from tests.support import STEPS, assert_same, fit, ignoring, logistic, make, small_trial

BY_AGE = {"controls": "day + location + log_steps30pre", "internal": "under30"}
AGES = STEPS | {"study": "age_group"}
SEEN = []


class Spy(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        SEEN.append(X)
        self.mean_ = y.mean()
        return self

    def predict(self, X):
        SEEN.append(X)
        return np.full(len(X), self.mean_)


def one_hot(last, *columns, encoder=None):
    encoder = encoder or OneHotEncoder(drop="first", sparse_output=False)
    return make_pipeline(
        make_column_transformer((encoder, list(columns)), remainder="passthrough"), last
    )


@pytest.fixture
def gappy(df):
    SEEN.clear()
    return df.assign(pulse=df["x3"].mask(np.arange(len(df)) % 5 == 0))


@pytest.mark.parametrize("first", [[], [RawColumns()]], ids=["shorthand", "RawColumns"])
@pytest.mark.parametrize(
    ("method", "argument", "last", "options"),
    [
        (PWCLS, "outcome_model", LinearRegression(), {}),
        (PETWCLS, "outcome_model", LinearRegression(), {}),
        (ETWCLS, "density_ratio_model", LogisticRegression(), {}),
        (PWCLS, "variance_model", LinearRegression(), {}),
        (PWCLS, "propensity_model", LogisticRegression(), {"p_h": None}),
        (DRWCLS, "missingness_model", LogisticRegression(), {"y": "steps30"}),
    ],
)
@ignoring("PrecisionWarning")
def test_one_hot_encoding_equals_the_encoded_default(
    heartsteps, method, argument, last, options, first
):
    model, data = method("day", "day + location", **BY_AGE, missing="weight"), AGES | options
    raw = make_pipeline(*first, one_hot(last, "location"))
    fits = [clone(model).set_params(**{argument: m}).fit(heartsteps, **data) for m in (raw, last)]
    assert_same(*fits, rtol=1e-6)
    scores = [f.score(heartsteps, data["y"]) for f in (*fits, pickle.loads(pickle.dumps(fits[0])))]
    assert_allclose(scores, scores[1], rtol=1e-7)


@pytest.mark.filterwarnings("ignore:Found unknown categories")
def test_a_level_that_an_arm_or_a_fold_lacks_is_taken_as_the_encoded_default_takes_it():
    frame, roles = awkward(0), ROLES | {"availability": "free"}
    frame["place"] = frame["place"].replace({"gym": "the gym"})  # so that it is no reference
    models = [
        PWCLS("1", "home", controls="race + place", internal=0, outcome_model=learner)
        for learner in (one_hot(LinearRegression(), "race", "place"), LinearRegression())
    ]
    assert_same(*(model.fit(frame, **roles) for model in models), rtol=1e-6)


def test_text_is_one_category_everywhere_and_gaps_cost_no_row(gappy):
    gappy.loc[gappy.index[:2], "place"] = "rare"
    learner = make_pipeline(RawColumns(["place", "pulse"]), Spy())
    model = fit(make(WCLS, outcome_model=learner), gappy)
    held_out = gappy[gappy["place"] != "home"].replace({"rare": "new"})
    model.score(held_out, "y")
    assert {tuple(X.columns) for X in SEEN} == {("place", "pulse")}
    assert {tuple(X["place"].cat.categories) for X in SEEN} == {("home", "other", "rare", "work")}
    assert all(X["pulse"].isna().any() for X in SEEN)
    assert SEEN[-1]["place"].isna().sum() == 2
    assert_same(model, fit(make(WCLS, outcome_model=Spy()), gappy))  # it entered no linear term
    methods = report(model, labels={"pulse": "Heart rate"}).methods
    assert "given also place and Heart rate (with gaps)" in methods
    assert "No value in use was missing" not in methods


def test_the_default_is_the_formulas_variables_and_the_indicators_follow(gappy):
    grid = {"rawcolumns__columns": [None, ["pulse"]]}
    search = GridSearchCV(make_pipeline(RawColumns(), Spy()), grid, cv=GroupKFold(2))
    fit(make(WCLS, controls="ns(x2, df=3) + place", outcome_model=search), gappy)
    assert {tuple(X.columns) for X in SEEN} == {("x1", "x2", "place"), ("pulse",)}
    SEEN.clear()
    learner = make_pipeline(RawColumns(["x2"]), Spy())
    fit(make(PWCLS, variance_model=learner), gappy)
    assert {tuple(X.columns) for X in SEEN} == {("x2", "study[T.0]")}


@pytest.mark.parametrize(
    ("learner", "is_native"),
    [
        (HistGradientBoostingRegressor(max_iter=5), lambda m: m.is_categorical_[0]),
        (
            lightgbm.LGBMRegressor(n_estimators=5, verbose=-1, n_jobs=1),
            lambda m: m.booster_.pandas_categorical == [["home", "other", "work"]],
        ),
        (
            xgboost.XGBRegressor(n_estimators=5, enable_categorical=True, n_jobs=1),
            lambda m: m.get_booster().feature_types[0] == "c",
        ),
    ],
)
def test_boosters_get_native_categories(gappy, learner, is_native):
    gappy = gappy.rename(columns={"pulse": "pulse [bpm]"})
    pipeline = make_pipeline(RawColumns(["place", "pulse [bpm]", "x2"]), learner)
    model = fit(make(PWCLS, outcome_model=pipeline), gappy)
    assert is_native(model.outcome_model_[0][0][-1])
    assert np.isfinite(model.score(pl.from_pandas(gappy), "y"))


def test_categorical_features_is_the_shorthand_too(gappy):
    booster = HistGradientBoostingRegressor(max_iter=5, categorical_features=["place"])
    whole = make_pipeline(RawColumns(["x1", "x2", "x3", "place"]), booster)
    assert_same(*(fit(make(WCLS, outcome_model=m), gappy) for m in (booster, whole)))


@pytest.mark.parametrize(
    ("argument", "column", "message"),
    [
        ("outcome_model", "y", "'y' is the outcome, yet outcome_model"),
        ("outcome_model", "copy", "'copy' is the outcome"),
        ("outcome_model", "sent", "'sent' is the treatment"),
        ("outcome_model", "puls", "outcome_model names 'puls'.*Did you mean 'pulse'"),
        ("variance_model", "x3", "not a shared moderator"),
        ("density_ratio_model", "pulse", "not a shared moderator"),
    ],
)
def test_columns_that_would_bias_are_refused(gappy, argument, column, message):
    has_gap = gappy["pulse"].isna()
    gappy = gappy.assign(
        copy=gappy["y"].mask(has_gap), sent=gappy["a"].map(str).add("!").mask(has_gap)
    )
    last = LogisticRegression() if argument == "density_ratio_model" else Ridge()
    for learner in (make_pipeline(RawColumns([column]), last), one_hot(last, column)):
        if column != "puls" or isinstance(learner[0], RawColumns):
            with pytest.raises(ValueError, match=message):
                fit(make(DRWCLS, **{argument: learner}), gappy)


def test_the_checks_on_controls_apply(gappy):
    learner = make_pipeline(RawColumns(["pulse"]), Spy())
    with pytest.warns(MissingDataWarning, match="'pulse' is -999"):
        fit(make(WCLS, outcome_model=learner), gappy.fillna(-999))


def test_a_mediator_is_refused_by_name_and_reaches_the_model_that_needs_it():
    SEEN.clear()
    frame = awkward(0).query("study == 0")
    roles = {"y": "final", "A": "a", "groups": "id", "p_h": "p", "availability": "free"}
    learner = make_pipeline(RawColumns(["place"]), Spy())
    MCEE(mediator="m", controls="home", outcome_model=learner).fit(frame, **roles)
    assert {tuple(X.columns) for X in SEEN} == {("place",), ("place", "m")}
    with pytest.raises(ValueError, match="'m' is the mediator"):
        MCEE(mediator="m", controls="home", outcome_model=one_hot(Spy(), "m")).fit(frame, **roles)
    SEEN.clear()
    DCEE(controls="home", outcome_model=learner).fit(frame, **roles)
    assert SEEN[0]["place"].dtype == "category"


def test_a_control_with_gaps_points_to_raw_columns_where_there_is_a_learner(gappy):
    for learner, is_named in ((Spy(), True), (None, False)):
        with pytest.raises(ValueError, match="'pulse' is missing") as error:
            fit(make(WCLS, controls="pulse", outcome_model=learner), gappy)
        assert ("RawColumns" in str(error.value)) is is_named


def test_a_selector_by_dtype_that_finds_nothing_warns_and_keeps_its_figures(gappy):
    def by_dtype(kind, *first):
        text = (OneHotEncoder(drop="first"), make_column_selector(dtype_include=kind))
        steps = make_column_transformer(text, remainder="passthrough"), LinearRegression()
        return make(WCLS, controls="x2 + place", outcome_model=make_pipeline(*first, *steps))

    plain = fit(make(WCLS, controls="x2 + place", outcome_model=LinearRegression()), gappy)
    with pytest.warns(PipelineWarning, match="finds no column.*RawColumns"):
        assert_same(fit(by_dtype("category"), gappy), plain)
    with pytest.warns(PipelineWarning, match="dtype_include='category'"):
        fit(by_dtype(object, RawColumns()).set_params(outcome_model__linearregression=Spy()), gappy)
    assert_same(fit(by_dtype("category", RawColumns()), gappy), plain)


@pytest.mark.parametrize(("pattern", "meant"), [("^pul", "pulse"), ("^place$", "place")])
def test_a_selector_by_pattern_that_finds_nothing_warns(gappy, pattern, meant):
    def by_pattern(*first):
        chosen = (SimpleImputer(strategy="most_frequent"), make_column_selector(pattern))
        steps = make_column_transformer(chosen, ("passthrough", ["x2"])), Spy()
        return make(WCLS, controls="x2 + place", outcome_model=make_pipeline(*first, *steps))

    with pytest.warns(PipelineWarning, match=f"finds no column.*give it '{meant}'.*RawColumns"):
        fit(by_pattern(), gappy)
    assert SEEN[-1].shape[1] == 1
    fit(by_pattern(RawColumns([meant, "x2"])), gappy)
    assert SEEN[-1].shape[1] == 2


def only(columns, last):
    return make_pipeline(make_column_transformer((StandardScaler(), columns)), last)


@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.parametrize("argument", ["propensity_model", "missingness_model"])
@ignoring("BalanceWarning")
def test_a_pipeline_that_names_its_columns_keeps_the_study_and_the_arm(argument, n_arms):
    data = make_mrt(40, 40, n_arms=n_arms, random_state=0).arguments
    if argument == "propensity_model":
        data |= {"p_h": None}
    else:
        is_lost = np.random.default_rng(0).random(len(data["y"])) < 0.1 + 0.2 * data["A"]
        data |= {"y": np.where(is_lost, np.nan, data["y"])}
    model = PWCLS("x1", "x1 + x2", controls="x3", missing="weight")
    by_formula = clone(model).set_params(**{argument: "x1 + x2"}).fit(**data)
    by_pipeline = model.set_params(**{argument: only(["x1", "x2"], logistic())}).fit(**data)
    assert_same(by_pipeline, by_formula)


@ignoring("BalanceWarning")
def test_an_indicator_that_is_put_back_is_not_penalised():
    data = make_mrt(40, 40, random_state=0).arguments | {"p_h": None}
    flat = only(["x1"], logistic(ridge=1e9))
    model = PWCLS("x1", "x1 + x2", controls="x3")
    by_study = clone(model).set_params(propensity_model="1").fit(**data)
    assert_allclose(model.set_params(propensity_model=flat).fit(**data).coef_, by_study.coef_, 1e-4)


def test_a_learners_error_says_what_it_was_given(gappy):
    learner = make_pipeline(RawColumns(), Ridge())
    with pytest.raises(ValueError, match=r"(?s)convert string.*Ridge.*of which 'place' came as"):
        fit(make(WCLS, controls="x2 + place", outcome_model=learner), gappy)


def test_it_is_an_ordinary_transformer_outside(gappy):
    pipeline = make_pipeline(
        RawColumns(["place", "pulse"]), HistGradientBoostingRegressor(max_iter=3)
    )
    search = GridSearchCV(pipeline, {"rawcolumns__columns": [["place"], ["pulse"]]}, cv=2)
    assert search.fit(gappy, gappy["x3"]).best_params_ == {"rawcolumns__columns": ["pulse"]}
    step = pickle.loads(pickle.dumps(RawColumns().fit(gappy)))
    found = step.transform(pl.from_pandas(gappy.replace({"home": "new"})))
    assert list(step.get_feature_names_out()) == list(found) == list(gappy)
    assert (found["place"].isna() == (gappy["place"] == "home")).all()
    with pytest.raises(ValueError, match="first step"):
        make_pipeline(StandardScaler(), RawColumns(["x2"])).fit(gappy[["x2"]])


def test_an_imputing_pipeline_may_model_p_h(gappy):
    learner = make_pipeline(RawColumns(["x1", "x2", "pulse"]), SimpleImputer(), logistic(tol=1e-10))
    filled = gappy.fillna({"pulse": gappy["pulse"].mean()})
    models = [make(PWCLS, propensity_model=m) for m in (learner, "x1 + x2 + pulse")]
    assert_same(fit(models[0], gappy, p_h=None), fit(models[1], filled, p_h=None), rtol=1e-5)


def test_a_target_encoder_does_not_leak_the_label_into_a_stacked_fit():
    """Each code has two rows, so `transform` would all but tell a row's own treatment."""
    frame = small_trial(60, 60).assign(code=lambda d: "c" + (d.index // 2).astype(str))
    frame["a"] = np.random.default_rng(0).binomial(1, 0.5, len(frame))
    encoded = make_column_transformer((TargetEncoder(), ["code"]))
    model = make(PWCLS, propensity_model=make_pipeline(encoded, LogisticRegression()))
    fitted = fit(model, frame, p_h=None)
    assert "cross-fitted" in str(fitted.summary())
    assert_allclose(fitted.stderr_, fit(make(PWCLS), frame, p_h=0.5).stderr_, rtol=0.25)


class Dealer(GroupKFold):
    def split(self, X, y=None, groups=None):
        for train, test in super().split(X, y, groups):
            SEEN.append(np.mean(np.asarray(y)[test]))
            yield train, test


@pytest.mark.parametrize("n_splits", [2, 3, 4, 6])
@pytest.mark.parametrize("n_external", [40, [40, 40]])
@ignoring("TiltBiasWarning", "PrecisionWarning")
def test_inner_folds_mix_the_studies(n_splits, n_external):
    SEEN.clear()
    data = make_mrt(40, n_external, n_times=5, random_state=0)
    tilt = CalibratedClassifierCV(LogisticRegression(), cv=Dealer(n_splits))
    internal = None if n_external == 40 else "internal"
    model = make(ETWCLS, density_ratio_model=tilt, cv=GroupKFold(n_splits), internal=internal)
    folds = model.fit(**data.arguments).folds_
    assert_allclose(SEEN, 0.5, atol=0.1)
    assert np.ptp(folds.groupby("study").value_counts()) <= 1
    assert len(folds.groupby("study").value_counts()) == n_splits * folds.index.levshape[0]


def test_participant_folds_need_not_find_their_column(df):
    named = ParticipantKFold(3, study="study")
    inner = GridSearchCV(Ridge(), {"alpha": [1, 10]}, cv=named)
    folds = fit(make(PWCLS, outcome_model=inner, cv=named), df).folds_
    assert sorted(folds.groupby("study").value_counts()) == [6, 7, 7, 8, 8, 8]


@pytest.mark.parametrize(
    ("method", "last", "scoring"),
    [(WCLS, Ridge(), "r2"), (EMEE, LogisticRegression(), "neg_log_loss")],
)
def test_a_search_may_end_in_a_placeholder(df, method, last, scoring):
    placeholder = Pipeline([("scale", StandardScaler()), ("model", "passthrough")])
    search = GridSearchCV(placeholder, {"model": [last]}, cv=2, scoring=scoring)
    learners = (search, make_pipeline(StandardScaler(), last))
    assert_same(*(fit(make(method, outcome_model=m), df) for m in learners))
    assert search.estimator[-1] == "passthrough"


@pytest.mark.parametrize("shape", [lambda n: (n, 2), lambda n: (n - 1,), lambda n: ()])
def test_predictions_of_the_wrong_shape_are_refused(df, shape):
    class Wrong(Spy):
        def predict(self, X):
            return np.zeros(shape(len(X)))

        predict_proba = predict

    with pytest.raises(ValueError, match="outcome_model's predict gave the shape.*each row"):
        fit(make(WCLS, outcome_model=Wrong()), df)
    if shape(9) != (9, 2):
        with pytest.raises(ValueError, match="propensity_model's predict_proba gave the shape"):
            fit(make(WCLS, propensity_model=Wrong()), df, p_h=None)
