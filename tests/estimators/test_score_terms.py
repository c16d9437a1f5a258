"""Each nuisance's term of `score` depends on that nuisance alone."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn import clone
from sklearn.linear_model import LinearRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV

from examples.validation._scenarios import ROLES, trial
from skmrt import DRWCLS, EMEE, ETWCLS, MCEE, PWCLS, WCLS
from skmrt.model_selection import ParticipantKFold
from tests.support import ignoring

pytestmark = ignoring("SkmrtWarning")
COMMON = {"controls": "x", "internal": 0}
MODELS = [
    WCLS(**COMMON, pooled=True),
    WCLS(**COMMON, pooled=True, outcome_model=LinearRegression()),
    EMEE(**COMMON, pooled=True),
    PWCLS("1", "x", **COMMON),
    PWCLS("1", "x", **COMMON, variance_model="auto"),
    ETWCLS("1", "x", **COMMON),
    DRWCLS("1", "x", **COMMON),
]


def confounded(seed):
    one = {"n": 30, "effect": lambda d: 1.0, "confounding": 1.0, "level": 20}
    frame = trial(seed, None, one, one)["X"]
    return frame.assign(y=frame["y"] + 2 * frame["w"])


def gain(model, name, frame, **arguments):
    fits = [clone(model).set_params(**{name: f}).fit(frame, **ROLES | arguments) for f in "w1"]
    return fits[0].score(frame, "y") - fits[1].score(frame, "y")


def gain_in_log_likelihood(frame, response, terms):
    formulas = [f"{response} ~ {terms.format(more)}" for more in (" + w", "")]
    fits = [smf.logit(formula, frame).fit(disp=0) for formula in formulas]
    rich, poor = (log_loss(frame[response], fit.predict()) for fit in fits)
    return poor - rich


@pytest.mark.parametrize("model", MODELS)
def test_a_model_of_p_h_changes_its_log_loss_alone(model):
    frame = confounded(0)
    found = gain(model, "propensity_model", frame, p_h=None)
    assert found == pytest.approx(gain_in_log_likelihood(frame, "a", "study{}"), abs=1e-7)


@pytest.mark.parametrize("model", MODELS)
def test_a_model_of_missingness_changes_its_log_loss_alone(model):
    frame = confounded(1)
    frame["seen"] = 1 * (np.random.default_rng(0).logistic(size=len(frame)) < 1.5 + frame["w"] / 2)
    frame["y"] = frame["y"].where(frame["seen"] == 1)
    found = gain(clone(model).set_params(missing="weight"), "missingness_model", frame)
    assert found == pytest.approx(gain_in_log_likelihood(frame, "seen", "study * (a{})"), abs=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_a_search_finds_that_the_outcome_is_curved_in_the_mediator(seed):
    one = {"n": 150, "days": 2, "effect": lambda d: 0}
    frame = trial(seed, None, one)["X"]
    frame["m"] = frame["w"] + 0.3 * frame["a"]
    frame["y"] = (frame["m"] ** 2 + 0.1 * frame["y"]).groupby(frame["id"]).transform("sum")
    grid = {"mediator": ["m", "m + I(m**2)"]}
    search = GridSearchCV(MCEE(mediator="m", controls="x"), grid, cv=ParticipantKFold(3))
    search.fit(frame.set_index(["id", "day"]), frame["y"].to_numpy(), A="a", p_h="p")
    line, parabola = search.cv_results_["mean_test_score"]
    assert parabola > line + 0.1
