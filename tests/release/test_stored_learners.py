"""A stored fit gives its results even where its fitted learners cannot be read."""

import copy
import ctypes
import pickle
import sys

import cloudpickle
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_series_equal
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, SplineTransformer
from sklearn.tree import DecisionTreeRegressor

from skmrt import DCEE, PWCLS, WCLS, MetaEstimator, report
from skmrt.datasets import make_distal_mrt, make_mrt
from skmrt.exceptions import VersionWarning

TREE = DecisionTreeRegressor(max_depth=2, random_state=0)
PROXIMAL = make_mrt(20, 20, random_state=0).arguments
CASES = {
    "an outcome model": (PWCLS("x1", "x1 + x2", outcome_model=TREE), PROXIMAL),
    "a variance model": (PWCLS("x1", "x1 + x2", variance_model=TREE), PROXIMAL),
    "a member": (
        MetaEstimator([("a", WCLS("x1")), ("b", PWCLS("x1", "x1 + x2", outcome_model=TREE))]),
        PROXIMAL,
    ),
    "distal": (DCEE(controls="x", outcome_model=TREE), make_distal_mrt(random_state=0).arguments),
}

pytestmark = pytest.mark.filterwarnings("ignore::skmrt.exceptions.SkmrtWarning")


def under_another_scikit_learn(stored, monkeypatch):
    def tree_with_a_new_argument(n_features, n_classes, n_outputs, one_more, and_another):
        raise AssertionError

    with monkeypatch.context() as patch:
        patch.setattr("sklearn.tree._tree.Tree", tree_with_a_new_argument)
        with pytest.warns(VersionWarning, match="learners of this .* did not open"):
            return pickle.loads(stored)


@pytest.mark.parametrize("name", CASES)
def test_results_open_without_the_learners_and_nothing_is_lost(name, monkeypatch):
    model, data = copy.deepcopy(CASES[name])
    score = model.fit(**data).score(**data)
    opened = under_another_scikit_learn(pickle.dumps(model), monkeypatch)

    assert str(opened.summary()) == str(model.summary())
    assert_array_equal(opened.predict(data["X"]), model.predict(data["X"]))
    with pytest.raises(ValueError, match=r"score needs the fitted learners.*fit again"):
        opened.score(**data)
    assert pickle.loads(pickle.dumps(opened)).score(**data) == score
    assert opened.fit(**data).score(**data) == score


FITTED = copy.deepcopy(TREE).fit(PROXIMAL["X"][["x1"]], PROXIMAL["y"])


@pytest.mark.parametrize(
    "learner",
    [FITTED, FrozenEstimator(FITTED), make_pipeline(FrozenEstimator(FITTED))],
    ids=["fitted", "frozen", "within a pipeline"],
)
@pytest.mark.parametrize("is_member", [False, True])
def test_results_open_where_a_parameter_is_a_fitted_learner(learner, is_member, monkeypatch):
    model = WCLS("x1", controls="x1", outcome_model=learner)
    model = (MetaEstimator([("a", model)]) if is_member else model).fit(**PROXIMAL)
    opened = under_another_scikit_learn(pickle.dumps(model), monkeypatch)

    assert str(opened.summary()) == str(model.summary())
    assert report(opened).methods == report(model).methods
    whole = pickle.loads(pickle.dumps(opened))
    assert whole.score(**PROXIMAL) == model.score(**PROXIMAL)
    assert_array_equal(whole.fit(**PROXIMAL).coef_, model.coef_)
    with pytest.raises((TypeError, ValueError), match="outcome_model.*did not open"):
        opened.fit(**PROXIMAL)  # and not a linear model in its place


class WithHandle(LinearRegression):
    """A learner that wraps a native library, which can copy it but not pickle it."""

    def fit(self, X, y):
        self.handle_ = ctypes.pointer(ctypes.c_int(1))
        return super().fit(X, y)

    def __deepcopy__(self, memo):
        twin = WithHandle()
        vars(twin).update(vars(self))
        return twin


class LosesHandle(WithHandle):
    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "handle_"}


@pytest.mark.parametrize("learner", [WithHandle, LosesHandle])
def test_copying_and_combining_pickle_no_learner(learner):
    model = WCLS("x1", outcome_model=learner()).fit(**PROXIMAL)
    combined = MetaEstimator.from_fitted({"a": model, "b": PWCLS("x1", "x2").fit(**PROXIMAL)})
    refitted = MetaEstimator([("a", FrozenEstimator(model))]).fit(**PROXIMAL)
    members = [meta.estimators_[0] for meta in (combined, refitted)]
    for twin in (*members, copy.copy(model), copy.deepcopy(model)):
        assert twin is not model
        assert twin.outcome_model_[1][0].handle_ is model.outcome_model_[1][0].handle_
        assert twin.score(**PROXIMAL) == model.score(**PROXIMAL)


def test_results_open_where_a_package_beneath_the_learner_has_moved(monkeypatch):
    learner = make_pipeline(SplineTransformer(), TREE)
    model = WCLS("x1", outcome_model=learner).fit(**PROXIMAL)
    stored, spline = pickle.dumps(model), model.outcome_model_[1][0][0].bsplines_[0]
    monkeypatch.setitem(sys.modules, type(spline).__module__, None)
    with pytest.warns(VersionWarning, match="ModuleNotFoundError"):
        assert_array_equal(pickle.loads(stored).stderr_, model.stderr_)


@pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda model: pickle.loads(cloudpickle.dumps(model))]
)
def test_a_learner_that_holds_a_lambda_is_still_copied(copied):
    learner = make_pipeline(FunctionTransformer(lambda X: X**2), TREE)
    model = WCLS("x1", outcome_model=learner).fit(**PROXIMAL)
    twin = copied(model)
    assert vars(twin).keys() == vars(model).keys()
    assert twin.score(**PROXIMAL) == model.score(**PROXIMAL)


def test_a_sealed_table_comes_back_with_its_types():
    model = PWCLS("x1", "x1 + x2", variance_model="auto").fit(**PROXIMAL)
    assert_series_equal(pickle.loads(pickle.dumps(model)).variance_model_, model.variance_model_)
