"""Sizes and powers are from R's MRTSampleSize and MRTSampleSizeBinary."""

import pickle
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skmrt import EMEE, PWCLS, WCLS, ExternalEffect
from skmrt.exceptions import PlanWarning
from skmrt.planning import Plan, linear, quadratic
from skmrt.plotting import plot_power
from skmrt.simulation import evaluate
from tests.support import ROOT, assert_recovers, ignoring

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
@ignoring("PlanWarning")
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


@ignoring("PlanWarning")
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
@ignoring("PlanWarning")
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
@ignoring("PlanWarning")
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


@ignoring("PlanWarning")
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


def implied_sd(plan, external, **more):
    with pytest.warns(PlanWarning, match="outcome_sd is not given") as caught:
        width = plan.width(50, external=external, **more)
    sd = float(re.search(r"taken as ([\d.]+),", str(caught[0].message))[1])
    assert_allclose(width, plan.width(50, external=external, outcome_sd=sd, **more), rtol=1e-3)
    return sd


def test_the_sd_that_a_table_implies_is_not_the_new_plans_business():
    stderr = {"Intercept": 3 / np.sqrt(4000 / 4)}  # of an sd of 3, randomized half and half
    table = ExternalEffect.from_table(
        {"Intercept": 0.3}, stderr=stderr, name="paper", n_participants=40, n_rows=4000
    )
    for changes in ({}, {"p": 0.2}, {"p": 0.1}, {"availability": 0.5}, {"effect_sd": 0.3}):
        assert implied_sd(Plan(30, effect=0.1, **changes), table) == 3


@pytest.mark.parametrize("p_r", [None, 0.5, 0.05])
@pytest.mark.parametrize(("p", "effect_sd"), [(linear(0.2, 0.3), 0), (0.2, 0.5)])
def test_the_sd_that_a_file_implies_is_the_true_one_at_any_centring(p_r, p, effect_sd, tmp_path):
    data = Plan(30, p=p, effect=0.1, effect_sd=effect_sd).make_data(1500)(0)
    fit = WCLS("day", p_r=p_r).fit(**data.arguments | {"y": 3 * data.y})
    ExternalEffect.from_estimator(fit, "a").save(tmp_path / "a.json")
    known = {"external": ExternalEffect.load(tmp_path / "a.json"), "means": {"day": 10}}
    # At a constant p, the spread adds its variance times (1 − p)² to a row's.
    truth = 3 * np.sqrt(1 + 0.8**2 * effect_sd**2)
    assert_allclose(implied_sd(Plan(20, effect=0.1), **known), truth, rtol=0.05)


def test_a_file_that_does_not_record_its_randomization_says_so():
    old = ExternalEffect.load(Path(__file__).parents[1] / "external" / "external_effect_v1.json")
    with pytest.warns(PlanWarning, match="half and half"):
        Plan(30, effect=0.1).width(50, external=old, means=dict.fromkeys(old.coef.index[1:], 0.3))


def test_a_comparison_that_needs_effects_to_vary_alike_warns():
    plan, pair = Plan(**SHORT, p=THREE, effect=TWO, effect_sd=0.2), ("walk", "stand")
    noise = (1 / 0.3 + 1 / 0.3) / (28 * 2 * 0.8)
    for method, first in [
        (plan.power, 50),
        (plan.sample_size, 0.8),
        (plan.width, 50),
        (plan.sample_size_for_width, 0.2),
        (plot_power, plan),
    ]:
        with pytest.warns(PlanWarning, match=f"about {1 + 2 * 0.2**2 / noise:.2f} times") as caught:
            method(first, between=pair)
        assert len(caught) == 1
    with pytest.warns(PlanWarning, match="independent"):
        Plan(**SHORT, p=THREE, effect={"walk": 0.1, "stand": -0.1}, effect_sd=0.2).sample_size()
    assert "shifted alike in every arm" in " ".join(str(plan).split())
    # These do not depend on it, or only gain by independence.
    plan.sample_size(between=("walk", "none"))
    Plan(**SHORT, p=THREE, effect=TWO).sample_size(between=pair)
    Plan(**SHORT, p=THREE, effect={"walk": 0.1, "stand": 0.1}, effect_sd=0.2).sample_size()


def many_arms(n):
    return {"p": dict.fromkeys(range(n), 1 / n), "effect": dict.fromkeys(range(1, n), 0.1)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (many_arms(51), "limit of 50"),
        (many_arms(20_000), "limit of 50"),
        (many_arms(50) | {"days": 100_000}, "the limit for 50 arms"),
        ({"days": 10**6, "per_day": 10**6}, "10,000,000 decision points"),
        ({"n_controls": 10**9}, "n_controls"),
        ({"p": range(10**9)}, "p has the shape"),
        ({"effect": range(10**9)}, "effect is a list"),
        ({"days": 10**4}, "would simulate over"),
    ],
)
def test_an_oversized_plan_is_refused_before_it_takes_memory(changes, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            Plan(**{"days": 30, "effect": 0.1} | changes).make_data(10**6)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_whole_floats_are_counts():
    floats, ints = (
        Plan(42.0, 5.0, effect=0.1, n_controls=3.0),
        Plan(42, 5, effect=0.1, n_controls=3),
    )
    assert str(floats) == str(ints)
    assert floats.sample_size() == ints.sample_size()
    assert floats.power([20.0, 30.0]).tolist() == ints.power([20, 30]).tolist()
    assert floats.width(20.0) == ints.width(20)
    assert floats.make_data(3.0)(0.0).y.tolist() == ints.make_data(3)(0).y.tolist()
    assert plot_power(floats, [20.0, 30.0]).lines[0].get_xdata().tolist() == [20, 30]
    with pytest.raises(ValueError, match="whole number"):
        Plan(42.5, effect=0.1)


def test_the_figures_of_the_manual(shared, monkeypatch):
    """A line that ends in `# gives X` does. The blocks that simulate run with the other pages."""
    monkeypatch.chdir(shared)
    page = (ROOT / "docs" / "planning.md").read_text(encoding="utf-8").partition("## Simulating")[0]
    code = "".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    code, count = re.subn(r"(?m)^(.*)  # gives (.*)$", r"assert (found := \1) == \2, found", code)
    assert count == 7
    exec(code, {})


@pytest.mark.parametrize(("method", "risk"), [(WCLS, None), (EMEE, 0.3)])
def test_a_varying_probability_is_planned_for_as_it_will_be_fitted(method, risk):
    plan = Plan(days=20, per_day=3, p=[0.1, 0.5, 0.9] * 20, effect=0.15, risk=risk)
    fit = method(controls="1").fit(**plan.make_data(3000)(0).arguments)
    assert_allclose(np.ptp(fit.conf_int().to_numpy()), plan.width(3000), rtol=0.04)


def test_a_risk_that_an_intercept_cannot_follow_is_warned_of():
    falling = {"days": 30, "risk": linear(0.45, 0.85), "effect": 0.1}
    with pytest.warns(PlanWarning, match="one coefficient cannot") as caught:
        plan = Plan(**falling)
    # With an intercept alone, the estimate is the log ratio of two crude risks.
    crude = (1 / 0.45 + 1 / (0.45 * np.exp(0.1)) - 2) / 0.5 / 30
    planned = 1000 * (plan.width(1000) / 2 / 1.9623) ** 2
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    assert stated == pytest.approx(crude / planned, abs=0.02)
    assert "the controls describe" in " ".join(str(Plan(**falling, n_controls=2)).split())
    assert "describe" not in str(Plan(30, risk=0.45, effect=0.1))


@pytest.mark.parametrize("p", [0.2, [0.2, 0.6] * 15])
def test_the_stated_cost_of_an_unmodelled_risk_is_that_of_a_fit(p):
    with pytest.warns(PlanWarning, match="one coefficient cannot") as caught:
        plan = Plan(30, p=p, risk=[0.05, 0.65] * 15, effect=0.4)
    data = plan.make_data(6000)(0).arguments
    crude, right = (EMEE(controls=c).fit(**data).stderr_[0] for c in ("1", "I(day % 2)"))
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    assert stated == pytest.approx((crude / right) ** 2, rel=0.06)


def test_an_effect_with_a_trend_already_puts_the_time_among_the_controls():
    plan = Plan(30, effect=linear(0.2, 0.3), risk=linear(0.4, 0.7), n_controls=1)  # no warning
    fit = EMEE("day", controls="1").fit(**plan.make_data(100)(0).arguments)
    assert "day" in fit.control_table().index
