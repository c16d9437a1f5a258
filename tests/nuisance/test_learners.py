import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import clone, config_context
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    GroupShuffleSplit,
    KFold,
    LeaveOneGroupOut,
)
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from skmrt import DRWCLS, ETWCLS, PETWCLS, PWCLS, WCLS
from skmrt.datasets import make_mrt
from skmrt.exceptions import BoundedProbabilityWarning, EstimationError
from skmrt.nuisance.logistic import looks_logistic
from tests.support import (
    ADDITIVE,
    arm_columns,
    assert_same,
    fit,
    logistic,
    make,
    polynomial,
    rough_tilt,
    small_trial,
)


class Witness(BaseEstimator):
    """Fails if it is asked about a participant that it was trained on."""

    def fit(self, X, y):
        self.columns_, self.seen_ = list(X.columns), set(X["who"])
        self.classes_, self.mean_ = np.unique(y), np.mean(y)
        return self

    def predict(self, X):
        assert not self.seen_ & set(X["who"])
        return np.full(len(X), self.mean_)


class WitnessRegressor(RegressorMixin, Witness):
    pass


class WitnessClassifier(ClassifierMixin, Witness):
    def predict_proba(self, X):
        return np.c_[1 - self.predict(X), self.predict(X)]


@pytest.mark.parametrize("cv", [3, GroupKFold(4), LeaveOneGroupOut()])
def test_no_participant_is_on_both_sides_and_learners_see_only_their_columns(df, cv):
    model = make(
        DRWCLS, shared_moderators="who", controls="place", cv=cv, outcome_model=WitnessRegressor(),
        propensity_model=WitnessClassifier(), density_ratio_model=WitnessClassifier(),
    )  # fmt: skip
    fit(model, df.assign(who=df["user_id"] * 7 % 45), p_h=None)
    controls = ["x1", "who", "place[T.other]", "place[T.work]"]
    assert model.density_ratio_model_[0][0].columns_ == ["x1", "who"]
    assert model.outcome_model_[1][0].columns_ == controls
    assert model.propensity_model_[0].columns_ == [*controls, "study[T.0]"]
    assert len(model.propensity_model_) == model.folds_.nunique()
    assert not hasattr(model.outcome_model, "seen_")


def test_folds_are_balanced_by_study_and_depend_on_ids_alone(df):
    model = make(PWCLS, outcome_model=Ridge())
    folds = fit(model, df).folds_
    sizes = folds.groupby("study").value_counts().groupby("study")
    assert (sizes.max() - sizes.min()).max() <= 1
    assert fit(model, df.groupby("user_id").head(4).assign(y=lambda d: -d["y"])).folds_.equals(
        folds
    )


@pytest.mark.parametrize(
    ("cv", "message"),
    [(KFold(4), "both sides of a fold"), (GroupShuffleSplit(3, random_state=0), "exactly once")],
)
def test_a_splitter_must_partition_the_participants(df, cv, message):
    with pytest.raises(ValueError, match=message):
        fit(make(PWCLS, outcome_model=Ridge(), cv=cv), df)


def test_a_study_that_lies_in_one_fold(df):
    frame = df[(df["study"] == 1) | (df["user_id"] == 30)]
    with pytest.raises(EstimationError, match="density_ratio_model cannot be cross-fitted"):
        fit(make(ETWCLS, density_ratio_model=GaussianNB()), frame)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("in_pipeline", [False, True])
def test_a_search_as_a_learner_gets_the_participants(df, routing, in_pipeline):
    learner = GridSearchCV(WitnessRegressor(), {}, cv=GroupKFold(3), error_score="raise")
    if in_pipeline:
        learner = make_pipeline(StandardScaler().set_output(transform="pandas"), learner)
    with config_context(enable_metadata_routing=routing):
        model = fit(make(WCLS, controls="who", outcome_model=learner), df.assign(who=df["user_id"]))
    search = model.outcome_model_[0][0][-1] if in_pipeline else model.outcome_model_[0][0]
    assert search.n_splits_ == 3
    assert isinstance(search.cv, GroupKFold)


@pytest.mark.parametrize("n_arms", [2, 3])
def test_a_logistic_pipeline_equals_its_formula(n_arms):
    frame = small_trial(n_arms=n_arms)
    tilt = make_pipeline(PolynomialFeatures(2), StandardScaler(), logistic())
    keep = make_column_transformer(("drop", ["x1"]), remainder=StandardScaler())
    propensity = make_pipeline(keep, logistic())
    learned = make(PETWCLS, density_ratio_model=tilt, propensity_model=propensity)
    formulas = make(
        PETWCLS, density_ratio_model="x1*x2 + I(x1**2) + I(x2**2)", propensity_model="x2 + x3"
    )
    assert_same(fit(learned, frame, p_h=None), fit(formulas, frame, p_h=None))
    assert len(learned.propensity_model_) == 1
    assert not hasattr(learned, "folds_")


@pytest.mark.parametrize(
    "learner",
    [
        LogisticRegression(class_weight="balanced"),
        LogisticRegression(l1_ratio=1, solver="saga"),
        LogisticRegressionCV(),
        GridSearchCV(LogisticRegression(), {"C": [1, 2]}),
    ],
)
def test_other_logistic_models_are_cross_fitted(learner):
    assert looks_logistic(make_pipeline(StandardScaler(), LogisticRegression()))
    assert not looks_logistic(make_pipeline(StandardScaler(), learner))


@pytest.mark.filterwarnings("ignore::skmrt.exceptions.OverlapWarning")
@rough_tilt
def test_extreme_odds_are_bounded_and_counted(df):
    tree, rows = DecisionTreeClassifier(random_state=0), (df["study"] == 0).sum()
    with pytest.warns(BoundedProbabilityWarning, match=f"density_ratio_model.* on {rows} rows"):
        model = fit(make(DRWCLS, density_ratio_model=tree), df)
    assert np.isfinite(model.stderr_).all()


@pytest.mark.filterwarnings("ignore::skmrt.exceptions.BalanceWarning")
def test_extreme_probabilities_are_bounded_and_counted(df):
    df["a"] = np.random.default_rng(0).binomial(1, 1 / (1 + np.exp(-4 * df["x1"])))
    p = logistic(tol=1e-10).fit(df[["x1"]], df["a"]).predict_proba(df[["x1"]])
    rows = (p.min(axis=1) < 0.01).sum()
    with pytest.warns(BoundedProbabilityWarning, match=f"propensity_model.* on {rows} rows"):
        model = fit(make(WCLS, propensity_model="x1"), df, p_h=None, study=None)
    assert np.isfinite(model.stderr_).all()


@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.filterwarnings("ignore::skmrt.exceptions.PrecisionWarning")
def test_neither_workers_nor_row_order_matter(n_arms):
    frame = small_trial(n_arms=n_arms)
    tree = DecisionTreeRegressor(max_depth=3, random_state=0)
    model = make(
        PETWCLS,
        outcome_model=tree,
        propensity_model=DummyClassifier(),
        density_ratio_model=GaussianNB(),
    )
    shuffled = frame.sample(frac=1, random_state=0)
    assert_same(
        fit(clone(model).set_params(n_jobs=2), shuffled, p_h=None), fit(model, frame, p_h=None)
    )


@pytest.mark.parametrize("method", ADDITIVE)
def test_the_cubic_learner_removes_the_noise_without_bias(method):
    data = make_mrt(200, [100, 100], n_arms=3, random_state=0)
    model = make(method, internal="internal", outcome_model=polynomial(3))
    if hasattr(model, "density_ratio_model"):
        model.set_params(density_ratio_model=GaussianNB())
    fit(model, data.frame, p_h=arm_columns(3))
    assert (np.abs(model.coef_ - data.coef) < 3.5 * model.stderr_).all()
    assert model.stderr_.max() < 0.3


def test_a_constant_learner_costs_little():
    frame = make_mrt(random_state=0).frame
    constant = fit(make(PWCLS, outcome_model=DummyRegressor()), frame)
    assert (constant.stderr_ < 1.15 * fit(PWCLS, frame).stderr_).all()


def test_a_tree_that_memorises_its_rows_causes_no_bias():
    data = make_mrt(random_state=0)
    model = fit(make(PWCLS, outcome_model=DecisionTreeRegressor(random_state=0)), data.frame)
    assert (np.abs(model.coef_ - data.coef) < 3 * model.stderr_).all()


@pytest.mark.filterwarnings("ignore::skmrt.exceptions.BoundedProbabilityWarning")
def test_boosted_p_h_and_density_ratio():
    data = make_mrt(100, 100, random_state=0)
    boosted = HistGradientBoostingClassifier(max_iter=30, max_depth=3)
    model = make(
        PETWCLS, outcome_model=polynomial(3), propensity_model=boosted, density_ratio_model=boosted
    )
    fit(model, data.frame, p_h=None)
    assert_allclose(model.coef_, data.coef, atol=3 * model.stderr_.max())
    assert model.stderr_.max() < 0.3


def test_fits_in_two_threads_run_at_the_same_time(df):
    meeting = threading.Barrier(2, timeout=20)

    class Waits(DummyRegressor):
        def fit(self, X, y):
            meeting.wait()
            return super().fit(X, y)

    with ThreadPoolExecutor(2) as pool:
        assert_same(*pool.map(lambda _: fit(make(PWCLS, outcome_model=Waits()), df), range(2)))
