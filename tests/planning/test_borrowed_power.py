"""Power and false positives, given an earlier trial's result."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skmrt import WCLS, ExternalEffect
from skmrt.exceptions import PlanWarning
from skmrt.planning import Plan, linear
from skmrt.planning._sizes import least_lasting
from skmrt.plotting import plot_power
from tests.support import STEPS, ignoring

NEW = Plan(28, 5, p=0.6, availability=0.8, effect=0.06)


@pytest.fixture
def known(heartsteps):
    earlier = WCLS("day", controls="log_steps30pre", p_r=0.6).fit(heartsteps, **STEPS)
    summary = ExternalEffect.from_estimator(earlier, "HeartSteps")
    return {"external": summary, "outcome_sd": 2.7, "means": {"day": 13.5}}


def table(estimate, stderr, **more):
    sizes = {"n_participants": 100, "n_rows": 2000}
    return ExternalEffect.from_table(
        {"Intercept": estimate}, stderr={"Intercept": stderr}, name="paper", **sizes | more
    )


@pytest.mark.parametrize(
    ("n", "bound", "power", "false_positives"),
    [
        (50, 0.05, 0.967, 0.385),
        (50, 0.15, 0.756, 0.075),
        (20, 0.05, None, 0.547),
        (20, 0.1, 0.698, None),
        (120, 0.1, None, 0.101),
        (4, 0.05, 0.94, None),
        (15, 0.05, 0.91, None),
    ],
)
def test_the_figures_of_a_separate_implementation(known, n, bound, power, false_positives):
    for method, expected in [(NEW.power, power), (NEW.false_positive_rate, false_positives)]:
        if expected:
            assert method(n, max_discrepancy=bound, **known) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("n", [4, 30])
def test_with_nothing_borrowed_it_is_a_t_test_of_the_mean_over_available_rows(n):
    available = np.linspace(1, 0.2, 20)
    plan = Plan(20, effect=linear(0.2, 0.4), availability=available, effect_sd=0.3)
    known = {"external": table(0.9, 0.1), "max_discrepancy": np.inf, "outcome_sd": 3}
    mean = np.average(np.linspace(0.4, 0, 20), weights=available)
    noncentrality = n * mean**2 / (4 / available.sum() + 0.3**2)
    expected = stats.ncf.sf(stats.f.isf(0.1, 1, n - 1), 1, n - 1, noncentrality)
    assert plan.power(n, 0.1, **known) == pytest.approx(expected, abs=1e-5)
    assert plan.false_positive_rate(n, 0.1, **known) == pytest.approx(0.1, abs=1e-5)


def test_a_relative_risk_has_the_variance_of_its_own_effect():
    """With no bound, the trials are weighed by their rows, so the rates follow by hand."""
    plan, n = Plan(20, effect=0.5, risk=0.1), 400
    for effect, b, method in [(0.5, 0.05, plan.power), (0, 0.09, plan.false_positive_rate)]:
        earlier = table(b, 0.05, scale="log relative risk", n_participants=400, n_rows=72_000)
        own = 0.1 * np.sqrt((1 / 0.1 + 1 / (0.1 * np.exp(effect)) - 2) * 2 / (20 * n))
        gap = 0.1 * effect + 0.9 * b - stats.t.isf(0.025, 415) * np.hypot(own, 0.9 * 0.05)
        assert method(n, external=earlier) == pytest.approx(stats.norm.cdf(gap / own), abs=0.002)


def test_without_a_summary_the_rate_is_alpha_and_the_power_is_todays():
    assert NEW.false_positive_rate(50) == 0.05
    assert NEW.false_positive_rate([[10, 50]], 0.01).tolist() == [[0.01, 0.01]]
    assert NEW.power(50, outcome_sd=2.7) == NEW.power(50) == pytest.approx(0.58, abs=0.005)
    assert "needs 84 participants" in " ".join(NEW.paragraph().split())


@ignoring("PlanWarning")
def test_the_size_is_the_least_from_which_the_power_stays_reached(known):
    known["max_discrepancy"] = 0.05
    sizes = np.arange(3, 60)
    curve = NEW.power(sizes, **known)
    assert curve[0] > 0.93 > curve.min()
    for goal in (0.93, curve.min() + 1e-6):
        assert NEW.sample_size(goal, **known) == sizes[curve < goal].max() + 1


@pytest.mark.parametrize("bottom", [3, 4, 1000, 1040, 1090])
def test_a_dip_between_the_sizes_that_are_tried_is_found(bottom):
    def power(n):
        return min(0.8 - 1e-9 + np.log(n / bottom) ** 2, 1)

    assert least_lasting(power, 0.8, 3) == bottom + 1


def test_a_size_warns_where_false_positives_exceed_twice_alpha(known):
    with pytest.warns(PlanWarning, match="With 38 participants the false-positive rate is 16%"):
        NEW.sample_size(max_discrepancy=0.1, **known)
    n = NEW.sample_size(max_discrepancy=0.15, **known)
    assert 0.05 < NEW.false_positive_rate(n, max_discrepancy=0.15, **known) < 0.1


def test_the_paragraph(known):
    text = " ".join(NEW.paragraph(50, max_discrepancy=0.15, **known).split())
    for words in (
        "“HeartSteps”, whose estimate at day = 13.5 is 0.258",
        "in the outcome's units, is 0.162",
        "a bound of 0.15",
        "needs 59 participants with borrowing, and 84 without",
        "With 50 participants the power is 75% with borrowing and 58% without",
        "false-positive rate with borrowing is 7.3%",
        "if the new trial's mean effect is zero",
        "slopes, are planned as the earlier trial's",
    ):
        assert words in text
    assert "F test" not in text
    # A fading effect is set against the same test of its mean, and not that of its curve.
    fading = replace(NEW, effect=linear(0.06, 0.12), n_controls=1)
    assert "and 84 without" in " ".join(fading.paragraph(max_discrepancy=0.15, **known).split())


def test_the_plot_shows_both_rates(known):
    known["max_discrepancy"] = 0.15
    ax = plot_power(NEW, [20, 50], **known)
    assert_allclose(ax.lines[0].get_ydata(), NEW.power([20, 50], **known))
    assert_allclose(ax.lines[2].get_ydata(), NEW.false_positive_rate([20, 50], **known))
    assert "false positives: 7%" in ax.get_legend().get_texts()[1].get_text()


@pytest.mark.parametrize(
    ("plan", "changes", "message"),
    [
        (NEW, {"outcome_sd": None}, "outcome_sd is not given"),
        (NEW, {"external": None, "max_discrepancy": 0.1}, "about `external`"),
        (NEW, {"max_discrepancy": -1}, "max_discrepancy=-1"),
        (Plan(9, effect=0.1, risk=0.3), {"outcome_sd": None}, "on the scale"),
        (Plan(9, p={0: 0.4, 1: 0.3, 2: 0.3}, effect={1: 0.1, 2: 0.1}), {}, "two arms"),
    ],
)
def test_bad_input(plan, changes, message):
    known = {"external": table(0.2, 0.05), "outcome_sd": 1} | changes
    for method, first in [
        (plan.power, 50),
        (plan.false_positive_rate, 50),
        (plan.paragraph, 50),
        (plan.sample_size, 0.8),
    ]:
        with pytest.raises(ValueError, match=message):
            method(first, **known)


def test_a_summary_against_the_other_arm_is_refused(known):
    with pytest.raises(ValueError, match="opposite signs"):
        Plan(9, p={0: 0.5, 1: 0.5}, effect={0: 0.1}).power(50, **known)
