import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from examples.validation._scenarios import COMMON, arguments, three_arm_risk
from skmrt import EMEE, PEMEE
from tests.support import assert_recovers, fit


@pytest.mark.parametrize("method", [EMEE, PEMEE])
@pytest.mark.parametrize(
    "learner", [None, DummyRegressor(), HistGradientBoostingClassifier(max_iter=10)], ids=str
)
def test_three_arms_with_and_without_learners(method, learner):
    shared = {} if method is EMEE else {"shared_moderators": "x"}
    given = arguments(three_arm_risk(0, n=150))
    model = method(**shared, **COMMON, outcome_model=learner).fit(**given)
    assert_recovers(model, [0.3, -0.2])
    assert (model.stderr_ < 1.03 * method(**shared, **COMMON).fit(**given).stderr_).all()
    between = model.contrast("1:Intercept - 2:Intercept")
    assert_allclose(between["relative_risk"], np.exp(model.coef_[0] - model.coef_[1]))


def test_score_prefers_the_learner_that_gains():
    train, test = (arguments(three_arm_risk(s, count=True, risk=5, bumpy=1.5)) for s in (0, 1))
    poor, good = (
        EMEE(**COMMON, outcome_model=learner).fit(**train)
        for learner in (DummyRegressor(), HistGradientBoostingRegressor(max_iter=30))
    )
    assert good.score(**test) > poor.score(**test) + 0.3
    assert (good.stderr_ < 0.7 * poor.stderr_).all()


def test_an_arm_or_stratum_with_no_events_is_named():
    given = arguments(three_arm_risk(0))
    with pytest.raises(ValueError, match="arm 2"):
        EMEE(**COMMON).fit(**given | {"y": given["y"] * (given["A"] != 2)})
    X = given["X"].assign(place=lambda d: np.where(d.x > 0, "work", "home"))
    y = given["y"] * ((given["A"] != 1) | (X["place"] == "home"))
    with pytest.raises(ValueError, match="work"):
        EMEE("place", **COMMON).fit(**given | {"X": X, "y": y})


def test_a_level_of_a_control_with_no_events_adds_nothing(df):
    df["rare"] = (df["event"] == 0) & (df.index % 9 == 0)
    model = fit(EMEE("x1", controls="rare", p_r=0.5), df)
    assert_allclose(model.coef_, fit(EMEE("x1", controls="1", p_r=0.5), df[~df["rare"]]).coef_)
    assert "no events" in str(model.summary())
