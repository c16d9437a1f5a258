"""Sizes and powers are from R's MRTSampleSize and MRTSampleSizeBinary."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skmrt import EMEE, PWCLS, WCLS, ExternalEffect
from skmrt.exceptions import PlanWarning
from skmrt.planning import Plan, linear, quadratic
from skmrt.plotting import plot_power
from skmrt.simulation import evaluate
from tests.support import assert_recovers

STEPS = {"days": 42, "per_day": 5, "p": 0.4, "effect": quadratic(0.1, 0, 29), "n_controls": 3}
FADING = {"effect": linear(0.08, 0.14), "availability": linear(0.6, 0.9)}
THREE, TWO = {"none": 0.4, "walk": 0.3, "stand": 0.3}, {"walk": 0.15, "stand": 0.05}
SHORT = {"days": 28, "per_day": 2, "availability": 0.8}


@pytest.mark.parametrize(
    ("plan", "goal", "n", "power"),
    [
        (Plan(**STEPS, availability=0.7), {}, 32, 0.80976482),
        (Plan(**STEPS, availability=0.5), {}, 42, 0.80012359),
        (Plan(**STEPS, availability=[0.5] * 210), {}, 42, 0.80012359),
        (Plan(30, effect=0.15, n_controls=1), {"power": 0.9}, 65, None),
        (Plan(60, 3, p=0.6, **FADING, n_controls=2), {"alpha": 0.01}, 63, None),
        (Plan(30, p=0.6, effect=np.log(1.2), n_controls=1, risk=0.3), {}, 72, None),
        # These three are from a separate implementation.
        (Plan(30, 5, effect=0.1, effect_sd=0.15), {}, 41, 0.8040018),
        (Plan(**SHORT, effect=linear(0.146, 0.2), effect_sd=0.2), {}, 58, 0.8020993),
        (Plan(**SHORT, p=THREE, effect=TWO), {}, 59, 0.8056843),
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
        ({"effect_sd": -0.1}, "0 or more"),
        ({"effect_sd": 0.1, "risk": 0.3}, "effect_sd is for a difference"),
        ({"p": THREE | {"none": 0.5}, "effect": TWO}, "sum of p over the arms is 1.1"),
        ({"p": THREE, "effect": {"walk": 0.1, "stnad": 0.1}}, "'stnad'.*Did you mean 'stand'"),
        ({"p": THREE, "effect": {"walk": 0.1}}, "leave out exactly one"),
        ({"p": THREE}, "both p and effect"),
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


def test_a_quadratic_that_dips_below_zero_gets_rs_size_and_a_warning():
    with pytest.warns(PlanWarning, match="-0.016.* on day 42"):
        plan = Plan(**STEPS | {"effect": quadratic(0.1, 0, 21)}, availability=0.7)
    assert plan.sample_size() == 29
    assert pickle.loads(pickle.dumps(plan)).sample_size() == 29


def test_a_pair_of_arms_is_a_comparison_of_two_means():
    plan = Plan(**SHORT, p=THREE, effect=TWO, effect_sd=0.2)
    rows = 28 * 2 * 0.8
    for pair, gap, variance in [
        (("walk", "stand"), 0.1, (1 / 0.3 + 1 / 0.3) / rows),
        (("none", "walk"), 0.15, (1 / 0.4 + 1 / 0.3) / rows + 0.2**2),
    ]:
        expected = stats.ncf.sf(stats.f.isf(0.05, 1, 47), 1, 47, 50 * gap**2 / variance)
        assert_allclose(plan.power(50, between=pair), expected)
        width = 2 * stats.t.isf(0.025, 47) * np.sqrt(variance / 50)
        assert_allclose(plan.width(50, between=pair, outcome_sd=3), 3 * width)
        n = plan.sample_size(between=pair)
        assert plan.power(n - 1, between=pair) < 0.8 <= plan.power(n, between=pair)
    with pytest.raises(ValueError, match="for one pair"):
        plan.width(50)
    with pytest.raises(ValueError, match="'run', which is not an arm"):
        plan.power(50, between=("walk", "run"))


@pytest.mark.parametrize(
    ("method", "more"), [(WCLS, {"effect_sd": 0.3}), (EMEE, {"risk": 0.4})], ids=["WCLS", "EMEE"]
)
def test_a_simulated_trial_of_three_arms_has_the_planned_power_and_width(method, more):
    effect = {"walk": linear(0.3, 0.5), "stand": -0.2}
    plan = Plan(20, p={"none": 0.5, "walk": 0.3, "stand": 0.2}, effect=effect, **more)
    data = plan.make_data(4000)(0)
    model = method(data.moderators, reference=data.reference).fit(**data.arguments)
    assert_recovers(model, data.coef)
    mean = method(controls=data.controls, reference="none").fit(**data.arguments)
    for pair, L in [(("walk", "stand"), [-1, 1]), (("stand", "none"), [1, 0])]:
        found = np.ptp(mean.contrast(L)[["lower", "upper"]].to_numpy())
        assert_allclose(found, plan.width(4000, between=pair), rtol=0.05)
    noncentrality = model.wald_test(np.eye(4)).statistic / 4000 * 20
    implied = stats.ncf.sf(stats.f.isf(0.05, 4, 14), 4, 14, noncentrality)
    assert_allclose(plan.power(20), implied, atol=0.04)


@pytest.mark.parametrize("bound", [None, 0.03])
def test_the_width_with_borrowing_where_effects_vary(bound):
    plan = Plan(30, 3, effect=0.2, effect_sd=0.25)
    found, planned = [], []
    for seed in range(20):
        earlier, new = (plan.make_data(n)([seed, n]).arguments for n in (200, 100))
        pilot = ExternalEffect.from_estimator(WCLS("day").fit(**earlier), "a")
        model = PWCLS("1", "day", external_effects=pilot, max_discrepancy=bound).fit(**new)
        found.append(np.ptp(model.conf_int().to_numpy()))
        planned.append(plan.width(100, external=pilot, max_discrepancy=bound, means={"day": 14.5}))
    assert_allclose(np.mean(found), np.mean(planned), rtol=0.05)


def test_the_width_follows_the_means_of_the_new_trial():
    """An earlier trial of days 0 to 29 says less about a new one that is centred on day 60."""
    plan = Plan(30, effect=0.2)
    pilot = ExternalEffect.from_estimator(WCLS("day").fit(**plan.make_data(300)(0).arguments), "a")

    def later(seed):
        data = plan.make_data(100)(seed)
        return data.arguments | {"X": data.X + 45.5, "coef": 0.2}

    found = evaluate({"a": PWCLS("1", "day", external_effects=pilot)}, later, 20, random_state=0)
    assert_allclose(found["width"], plan.width(100, external=pilot, means={"day": 60}), rtol=0.06)


def test_several_plans_print_and_plot():
    plans = {"same": Plan(30, effect=0.15), "varied": Plan(30, effect=0.15, effect_sd=0.2)}
    assert "standard deviation of 0.2" in " ".join(str(plans["varied"]).split())
    assert "for 'stand', 0.05 throughout" in " ".join(str(Plan(9, p=THREE, effect=TWO)).split())
    ax = plot_power(plans)
    for line, plan in zip(ax.lines[:4:2], plans.values(), strict=True):
        assert_allclose(line.get_ydata(), plan.power(line.get_xdata()))
    assert ax.get_legend().get_texts()[1].get_text().startswith("varied: ")
