"""Sizes and powers are from R's MRTSampleSize and MRTSampleSizeBinary."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmrt import EMEE, PWCLS, WCLS, ExternalEffect
from skmrt.planning import Plan, linear, quadratic
from skmrt.plotting import plot_power
from skmrt.simulation import evaluate
from tests.support import assert_recovers

STEPS = {"days": 42, "per_day": 5, "p": 0.4, "effect": quadratic(0.1, 0, 29), "n_controls": 3}
FADING = {"effect": linear(0.08, 0.14), "availability": linear(0.6, 0.9)}


@pytest.mark.parametrize(
    ("plan", "goal", "n", "power"),
    [
        (Plan(**STEPS, availability=0.7), {}, 32, 0.80976482),
        (Plan(**STEPS, availability=0.5), {}, 42, 0.80012359),
        (Plan(**STEPS, availability=[0.5] * 210), {}, 42, 0.80012359),
        (Plan(30, effect=0.15, n_controls=1), {"power": 0.9}, 65, None),
        (Plan(60, 3, p=0.6, **FADING, n_controls=2), {"alpha": 0.01}, 63, None),
        (Plan(30, p=0.6, effect=np.log(1.2), n_controls=1, risk=0.3), {}, 72, None),
    ],
)
def test_the_figures_of_r(plan, goal, n, power):
    assert plan.sample_size(**goal) == n
    if power:
        assert_allclose(plan.power([n, n]), power, atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"p": 60}, "p is 60 on every day"),
        ({"p": [0.5] * 9 + [1]}, "p is 1 on day 10"),
        ({"p": [0.5] * 3}, "each of the 10 days"),
        ({"availability": linear(0.9, 0.5)}, "availability is 1.0.* on day 7"),
        ({"risk": 0}, "risk is 0"),
        ({"risk": linear(0.7, 0.5), "effect": 0.2}, "treated risk.* on day 9"),
        ({"effect": linear(0, 0)}, "zero throughout"),
        ({"effect": quadratic(0.1, 0, 5)}, "on day 10, so it changes sign"),
        ({"effect": 1e-5}, "a million"),
        ({"effect": np.nan}, "effect"),
    ],
)
def test_impossible_plans(changes, message):
    with pytest.raises(ValueError, match=message):
        Plan(10, **{"effect": 0.1} | changes).sample_size()


def test_a_plan_prints_and_plots():
    plan = Plan(**STEPS, availability=0.7)
    text = " ".join(str(plan).split())
    assert "42 days, with 5 decision points a day" in text
    assert "turns on day 29" in text
    n, power = plot_power(plan).lines[0].get_data()
    assert_allclose(power, plan.power(n))


@pytest.mark.parametrize(("method", "risk"), [(WCLS, None), (EMEE, 0.3)])
def test_simulated_trials_have_the_planned_effect_and_width(method, risk):
    data = Plan(30, 2, **FADING, risk=risk).make_data(500)(0)
    assert_recovers(method(data.moderators).fit(**data.arguments), data.coef)
    plan = Plan(30, effect=0.2, availability=0.8, risk=risk)
    found = evaluate({"own": method()}, plan.make_data(100), 30, random_state=0)
    assert_allclose(found["width"], plan.width(100), rtol=0.05)


@pytest.mark.parametrize("bound", [None, 0.05])
def test_the_width_with_borrowing(bound):
    plan = Plan(30, effect=0.2)
    pilot = ExternalEffect.from_estimator(WCLS("day").fit(**plan.make_data(600)(0).arguments), "a")
    known = {"external": pilot, "max_discrepancy": bound, "means": {"day": 14.5}}
    model = PWCLS("1", "day", external_effects=pilot, max_discrepancy=bound)
    found = evaluate({"pooled": model}, plan.make_data(100), 20, random_state=0)
    assert_allclose(found["width"], plan.width(100, **known), rtol=0.05)
    n = plan.sample_size_for_width(0.05, **known)
    assert plan.width(n, **known) <= 0.05 < plan.width(n - 1, **known)
    with pytest.raises(ValueError, match="means.*'day'"):
        plan.width(100, external=pilot)
    with pytest.raises(ValueError, match="a million"):
        plan.sample_size_for_width(1e-5, **known)
