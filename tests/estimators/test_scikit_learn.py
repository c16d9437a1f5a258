"""score, searches, pipelines, cloning and scikit-learn's own checks."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn import clone, config_context
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, RandomizedSearchCV, cross_validate
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_html_repr
from sklearn.utils.estimator_checks import parametrize_with_checks

from skmrt import DRWCLS, EMEE, ETWCLS, PWCLS, WCLS, MetaEstimator
from skmrt.datasets import make_mrt
from skmrt.exceptions import LabelWarning
from tests.support import METHODS, TILT, assert_same, columns_for, fit, make, polynomial, rough_tilt

EVERY = [
    *(make(method) for method in METHODS),
    MetaEstimator([("own", make(WCLS)), ("pooled", make(PWCLS))]),
]
every = pytest.mark.parametrize("model", EVERY, ids=lambda model: type(model).__name__)


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


def as_arrays(model, frame):
    columns = {name: frame[column] for name, column in columns_for(model).items()}
    return frame[["x1", "x2", "x3"]], columns.pop("y"), columns


def test_score_by_hand(df):
    train, test = (df[df["user_id"] % 3 != k].copy() for k in (0, 1))
    model = fit(make(DRWCLS, p_r=0.4, propensity_model="x3"), train, p_h=None)
    p_h = smf.logit("a ~ x3 + study", train).fit(disp=0)
    tilt = smf.logit("study ~ x1 + x2", train).fit(disp=0)
    share = train.groupby("study")["a"].transform("mean")  # the model of p_h has no part in m
    weights = np.where(train["a"], 0.4 / share, 0.6 / (1 - share))
    m = smf.wls("y ~ x3 + I(a - 0.4) * (x1 + x2)", train, weights=weights).fit()
    expected = (
        -0.5 * np.log(np.mean((test["y"] - m.predict(test)) ** 2))
        - log_loss(test["a"], p_h.predict(test))
        - log_loss(test["study"], tilt.predict(test))
    )
    assert model.score(test, test["y"]) == pytest.approx(expected, abs=1e-8)


def test_score_of_a_saturated_relative_risk_model(df):
    model = fit(EMEE(controls="1", pooled=True), df, p_h=0.4)
    error = df["event"] - df.groupby("a")["event"].transform("mean")
    assert model.score(df, "event") == pytest.approx(-0.5 * np.log(np.mean(error**2)))


def test_score_of_a_meta_estimator_is_its_members_mean(df):
    model = fit(clone(EVERY[-1]), df)
    assert model.score(df, "y") == pytest.approx(
        np.mean([m.score(df, "y") for m in model.estimators_])
    )


def test_score_leaves_out_levels_that_fit_did_not_see(df):
    seen = df[df["place"] != "work"]
    model = fit(make(PWCLS, controls="place"), seen)
    with pytest.warns(LabelWarning, match="'place' has a level that `fit` did not see"):
        assert model.score(df, "y") == pytest.approx(model.score(seen, "y"))


@every
@pytest.mark.usefixtures("routing")
def test_pipeline_and_cross_validate(df, model):
    X, y, metadata = as_arrays(model, df)
    scale = StandardScaler().set_output(transform="pandas")
    pipeline = Pipeline([("scale", scale), ("effect", clone(model))]).fit(X, y, **metadata)
    alone = clone(model).fit(X, y, **metadata)
    assert_allclose(pipeline.predict(X), alone.predict(X), atol=1e-8)
    assert pipeline.score(X, y, **metadata) == pytest.approx(alone.score(X, y, **metadata))

    found = cross_validate(pipeline, X, y, cv=GroupKFold(3), params=metadata, return_indices=True)
    train, test = (df.iloc[found["indices"][part][0]] for part in ("train", "test"))
    assert found["test_score"][0] == pytest.approx(fit(clone(model), train).score(test, y.name))


@pytest.mark.usefixtures("routing")
@pytest.mark.parametrize(
    ("search", "model", "grid"),
    [
        (GridSearchCV, make(PWCLS), {"outcome_model": [DummyRegressor(), None, polynomial(3)]}),
        (RandomizedSearchCV, make(PWCLS), {"outcome_model": [DummyRegressor(), polynomial(3)]}),
        (
            GridSearchCV,
            make(PWCLS, outcome_model=polynomial(1)),
            {"outcome_model__polynomialfeatures__degree": [1, 2, 3]},
        ),
        (GridSearchCV, Pipeline([("m", make(PWCLS))]), {"m__outcome_model": [None, polynomial(3)]}),
        (GridSearchCV, EVERY[-1], {"pooled__outcome_model": [None, polynomial(3)]}),
        (GridSearchCV, make(ETWCLS), {"density_ratio_model": ["1", DummyClassifier(), TILT]}),
        (
            GridSearchCV,
            make(PWCLS, outcome_model=polynomial(3)),
            {"propensity_model": [DummyClassifier(), LogisticRegression()]},
        ),
    ],
)
@rough_tilt
def test_searches_find_the_true_model(search, model, grid):
    """The last candidate is the true one."""
    data = make_mrt(150, 150, random_state=0)
    arguments = data.arguments | ({"p_h": None} if "propensity_model" in grid else {})
    options = {"n_iter": 2} if search is RandomizedSearchCV else {}
    found = search(model, grid, cv=GroupKFold(3), error_score="raise", **options).fit(**arguments)
    ((name, candidates),) = grid.items()
    assert found.best_params_[name] is candidates[-1]


@pytest.mark.filterwarnings("ignore::skmrt.exceptions.PrecisionWarning")
def test_a_search_without_routing_works_by_column_names(df):
    X = df.drop(columns="y").set_index(["user_id", df.index])
    grid = {"outcome_model": [None, polynomial(3)]}
    search = GridSearchCV(make(PWCLS), grid, cv=GroupKFold(3), error_score="raise")
    search.fit(X, df["y"].to_numpy(), A="a", study="study", p_h="p_h", groups=df["user_id"])
    assert_same(search.best_estimator_, fit(make(PWCLS, outcome_model=polynomial(3)), df))


@pytest.mark.filterwarnings("ignore::skmrt.exceptions.MissingGroupsWarning", "ignore:One or more")
def test_a_search_without_routing_or_names_says_what_to_do(df):
    X, y, metadata = as_arrays(PWCLS(), df)
    search = GridSearchCV(make(PWCLS), {"controls": ["x3"]}, cv=GroupKFold(2))
    with pytest.warns(UserWarning, match=r"score needs 'A', 'study'.*enable_metadata_routing=True"):
        search.fit(X, y, **metadata)


@every
def test_clone_pickle_and_repr(df, model):
    model = clone(model)
    if "outcome_model" in model.get_params():
        model.set_params(outcome_model=polynomial(2), propensity_model=LogisticRegression())
    if "density_ratio_model" in model.get_params():
        model.set_params(density_ratio_model=GaussianNB())
    if isinstance(model, MetaEstimator):
        model.set_params(**{f"{name}__propensity_model": "x1" for name, _ in model.estimators})
    y = columns_for(model)["y"]
    restored = pickle.loads(pickle.dumps(fit(model, df, p_h=None)))
    assert str(restored.summary()) == str(model.summary())
    assert restored.score(df, y) == model.score(df, y)
    assert restored.predict_interval(df).equals(model.predict_interval(df))
    assert_same(fit(clone(model), df, p_h=None), model)
    assert type(model).__name__ in estimator_html_repr(model)


class SuppliesTrial:
    """Gives scikit-learn's checks, which know only X and y, a treatment and a study."""

    def _trial(self, X, y):
        n = X.shape[0] if hasattr(X, "shape") else len(np.asarray(X))
        if y is not None and self.__class__.__name__.endswith("EMEE"):
            y = np.asarray(y)
            y = np.abs(y) + 1 if y.dtype.kind in "fi" else y
        return y, {"A": np.arange(n) % 2, "study": 1 - np.arange(n) // 2 % 2, "p_h": 0.5}

    def fit(self, X, y):
        y, trial = self._trial(X, y)
        return super().fit(X, y, **trial)

    def score(self, X, y):
        y, trial = self._trial(X, y)
        return super().score(X, y, **trial)


def checkable(method):
    name = f"Checked{method.__name__}"
    globals()[name] = cls = type(name, (SuppliesTrial, method), {})  # so that it pickles
    if method is MetaEstimator:
        return cls([("own", WCLS()), ("pooled", PWCLS("1", "1"))], weights="equal")
    model = cls("1", *([] if method in (WCLS, EMEE) else ["1"]))
    return model.set_params(weights="equal") if hasattr(model, "weights") else model


EXPECTED_FAILURES = {
    "check_estimators_empty_data_messages": "X needs no feature: the effect may be one constant",
    "check_estimators_nan_inf": "predict reads only the moderators, so NaN elsewhere is allowed",
}


@pytest.mark.filterwarnings("ignore::skmrt.exceptions.SkmrtWarning")
@parametrize_with_checks(
    [checkable(method) for method in (*METHODS, MetaEstimator)],
    expected_failed_checks=lambda estimator: EXPECTED_FAILURES,
    xfail_strict=True,
)
def test_estimator_checks(estimator, check):
    check(estimator)
