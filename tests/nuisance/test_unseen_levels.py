"""Regressions within an arm, or without a participant, on a level that they have not seen."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.linear_model import LinearRegression

from examples.validation._scenarios import ROLES, awkward
from skmrt import DCEE, DRWCLS, MCEE, PWCLS, WCLS
from tests.support import assert_same, ignoring

pytestmark = ignoring("SkmrtWarning")
COMMON = {"controls": "w + race + place", "internal": 0}
ARGUMENTS = ROLES | {"availability": "free"}
LEARNER = {"outcome_model": LinearRegression()}
MODELS = [
    (DCEE(**COMMON), "final"),
    (DCEE(**COMMON, cross_fit=False), "final"),
    (MCEE(**COMMON, mediator="m", mediator_model="home + m"), "final"),
    (WCLS(**COMMON, **LEARNER), "y"),
    (PWCLS("1", "home", **COMMON, **LEARNER, max_discrepancy=0.1), "y"),
    (DRWCLS("1", "home", **COMMON, **LEARNER), "y"),
]


@pytest.mark.parametrize(("model", "y"), MODELS)
def test_neither_the_origin_nor_the_spelling_of_weights_matters(model, y):
    frame = awkward(0)
    frame["times"] = np.random.default_rng(0).integers(1, 4, len(frame))
    repeated = frame.loc[frame.index.repeat(frame["times"])]
    weighted = clone(model).fit(frame, **ARGUMENTS | {"y": y}, sample_weight="times")
    centred = clone(model).fit(repeated.assign(**{y: repeated[y] - 130}), **ARGUMENTS | {"y": y})
    assert_same(weighted, centred, rtol=1e-6)


def test_a_level_that_an_arm_lacks_takes_the_other_arms_mean():
    frame = awkward(0).query("study == 0")
    treated, at_gym = frame["a"] == 1, frame["place"] == "gym"
    m_0 = smf.ols("final ~ w + place", frame[~treated]).fit().predict(frame)
    line = smf.ols("final ~ w + place", frame[treated]).fit()
    m_1 = line.predict(frame.assign(place=frame["place"].mask(at_gym, "home")))
    m_1[at_gym] += (frame["final"] - m_1)[at_gym].mean()
    a, p = frame["a"], frame["p"]
    by_hand = frame["free"] * (a - p) / (p * (1 - p)) * (frame["final"] - (1 - p) * m_1 - p * m_0)
    model = DCEE(controls="w + place", internal=0, cross_fit=False)
    assert_allclose(model.fit(frame, **ARGUMENTS | {"y": "final"}).coef_, by_hand.mean())


def test_the_score_of_a_level_that_one_study_lacked_ignores_the_origin():
    frame = awkward(0)
    held_out = frame.assign(race=frame["race"].mask(frame["id"] == 3, "c"))
    model = PWCLS("1", "home", **COMMON, controls_by_study=True)
    scores = [
        model.fit(frame.assign(y=frame["y"] + shift), **ARGUMENTS).score(
            held_out, held_out["y"] + shift
        )
        for shift in (0, -130)
    ]
    assert_allclose(*scores)
