"""Learners and splitters with habits of their own."""

import pickle
import warnings
from functools import partial

import numpy as np
import pytest
import sklearn
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import StackingClassifier, StackingRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeCV
from sklearn.model_selection import BaseCrossValidator, GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier, XGBRegressor

from skmrt import PWCLS
from skmrt.exceptions import FrozenLearnerWarning
from skmrt.model_selection import ParticipantKFold
from tests.support import COLUMNS, assert_same, fit, logistic, make, polynomial

SMALL = {"n_estimators": 3, "max_depth": 2, "n_jobs": 1}


class Halves(BaseCrossValidator):
    def get_n_splits(self, X=None, y=None, groups=None):
        return 2

    def _iter_test_masks(self, X=None, y=None, groups=None):
        return [np.asarray(groups) % 2 == half for half in (0, 1)]


@pytest.mark.parametrize(
    ("regressor", "classifier"),
    [
        (LGBMRegressor(**SMALL, verbose=-1), LGBMClassifier(**SMALL, verbose=-1)),
        (XGBRegressor(**SMALL), XGBClassifier(**SMALL)),
        (
            StackingRegressor([("linear", LinearRegression())]),
            StackingClassifier([("logistic", LogisticRegression())]),
        ),
    ],
    ids=["LightGBM", "XGBoost", "stacking"],
)
def test_learners_take_a_categorical_control(df, regressor, classifier):
    plain = make(PWCLS, controls="x3 + place + I(x1 < 0)", cv=2)
    learned = sklearn.clone(plain).set_params(outcome_model=regressor, propensity_model=classifier)
    gap = fit(learned, df, p_h=None).coef_ - fit(plain, df).coef_
    assert (np.abs(gap) < plain.stderr_).all()


def test_a_learner_may_pick_columns_by_name(df):
    def picking(name):
        return make_pipeline(make_column_transformer(("passthrough", [name])), LinearRegression())

    df["work"] = 1.0 * (df["place"] == "work")
    fits = [
        fit(make(PWCLS, controls=controls, outcome_model=picking(name)), df)
        for controls, name in (("place", "place[T.work]"), ("I(place == 'other') + work", "work"))
    ]
    assert_same(*fits)


def test_a_learner_that_works_in_place(df):
    models = [
        fit(make(PWCLS, outcome_model=make_pipeline(StandardScaler(copy=c), RidgeCV())), df)
        for c in (True, False)
    ]
    assert_same(*models)
    assert_allclose(*(model.score(df, "y") for model in models))


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "learner",
    [
        RidgeCV(cv=Halves()),
        GridSearchCV(RidgeCV(cv=GroupKFold(2)), {"fit_intercept": [True]}, cv=2),
    ],
    ids=["own splitter", "nested"],
)
def test_inner_splitters_get_the_participants(df, learner, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        model = fit(make(PWCLS, outcome_model=learner, cv=3), df)
    assert_allclose(model.stderr_, fit(PWCLS, df).stderr_, rtol=0.2)


def test_a_logistic_model_leaves_the_warning_filters_alone(df, monkeypatch):
    """Filters belong to the whole process, so changing them disturbs other threads."""
    seen, original = [], LogisticRegression.fit

    def spy(self, *arguments, **options):
        seen.append(list(warnings.filters))
        return original(self, *arguments, **options)

    monkeypatch.setattr(LogisticRegression, "fit", spy)
    fit(make(PWCLS, propensity_model=logistic()), df, p_h=None)
    assert seen == [warnings.filters]


def test_our_splitter_holds_out_participants_and_balances_studies(df):
    df["user_id"] %= 24  # so that ids are reused
    held_out = []
    for train, test in ParticipantKFold(4, study="study").split(df, groups=df["user_id"]):
        inside, outside = (set(zip(df.study[r], df.user_id[r], strict=True)) for r in (train, test))
        assert not inside & outside
        assert sorted(study for study, _ in outside) == [0] * 6 + [1] * 5
        held_out.extend(test)
    assert sorted(held_out) == list(range(len(df)))
    with sklearn.config_context(enable_metadata_routing=True):
        routed = {name: df[column] for name, column in COLUMNS.items() if name != "y"}
        found = cross_validate(
            make(PWCLS), df[["x1", "x2", "x3"]], df["y"], cv=ParticipantKFold(4), params=routed
        )
    assert np.isfinite(found["test_score"]).all()


def picking_work():
    picker = make_column_transformer(("passthrough", ["place[T.work]"]))
    return make_pipeline(picker, LinearRegression())


@pytest.mark.parametrize("strict", [LGBMRegressor(**SMALL, verbose=-1), XGBRegressor(**SMALL)])
@pytest.mark.parametrize("place", ["grid", "grid after a picker", "ensemble", "tuned ensemble"])
def test_a_strict_library_gets_plain_names_wherever_it_stands(df, strict, place):
    ensemble = VotingRegressor([("picks", picking_work()), ("strict", strict)])
    search = partial(GridSearchCV, cv=2, error_score="raise")
    picking = picking_work().set_output(transform="pandas")
    learner = {
        "grid": search(Pipeline([("m", RidgeCV())]), {"m": [strict]}),
        "grid after a picker": search(picking, {"linearregression": [strict]}),
        "ensemble": ensemble,
        "tuned ensemble": search(ensemble, {"strict__max_depth": [1]}),
    }[place]
    plain = make(PWCLS, controls="x3 + place", cv=2)
    learned = fit(sklearn.clone(plain).set_params(outcome_model=learner), df)
    assert (np.abs(learned.coef_ - fit(plain, df).coef_) < plain.stderr_).all()
    assert np.isfinite(pickle.loads(pickle.dumps(learned)).score(df, "y"))


def test_a_transformed_target_gets_the_weights(df):
    weight = 1 + df.index % 3
    wrapped = TransformedTargetRegressor(polynomial(2), transformer=StandardScaler())
    models = [make(PWCLS, outcome_model=learner) for learner in (wrapped, polynomial(2))]
    assert_same(*(fit(model, df, sample_weight=weight) for model in models), rtol=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("outer", [2, GroupKFold(2)], ids=["count", "by groups"])
@pytest.mark.parametrize("in_grid", [False, True])
def test_a_search_over_stacking_gets_the_participants(df, weighted, outer, in_grid):
    stacking = StackingRegressor([("linear", LinearRegression())], cv=GroupKFold(2))
    searched = (Pipeline([("m", RidgeCV())]), {"m": [stacking]})
    search = GridSearchCV(
        *(searched if in_grid else (stacking, {"passthrough": [False]})),
        cv=outer,
        error_score="raise",
    )
    weight = 1 + df.index % 2 if weighted else None
    model = fit(make(PWCLS, outcome_model=search, cv=3), df, sample_weight=weight)
    assert_allclose(model.stderr_, fit(PWCLS, df, sample_weight=weight).stderr_, rtol=0.2)


def test_a_frozen_learner_is_not_called_cross_fitted(df):
    frozen = FrozenEstimator(LinearRegression().fit(df[["x1", "x2", "x3"]], df["y"]))
    for learner in (frozen, make_pipeline(frozen)):
        with pytest.warns(FrozenLearnerWarning, match="trained on other people"):
            model = fit(make(PWCLS, outcome_model=learner), df)
        assert "cross-fitted" not in model.summary().facts["Outcome model"]
