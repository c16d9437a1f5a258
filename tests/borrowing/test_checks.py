"""The warnings of a wrong formula for S, and of data that refute the bound."""

import re
from functools import partial

import numpy as np
import pytest
from scipy import stats

from examples.validation import _scenarios as designs
from examples.validation._scenarios import arguments
from skmrt import AWCLS, DRWCLS, ETWCLS, PEMEE, PETWCLS, PWCLS, WCLS, ExternalEffect
from skmrt.exceptions import DiscrepancyWarning, MisfitWarning
from tests.support import assert_recovers, ignoring, without_study

COMMON = {"controls": "w", "internal": 0}
WRONG = {
    "day": (designs.fading_curve, "a curve in 'day'"),
    "age": (designs.age_curve, "a curve in 'age'"),
    "home + day": (designs.place_by_day, "the product of 'home' and 'day'"),
}


def misfit(model):
    return next((text for text in model.warnings_ if "seems to lack" in text), None)


@ignoring("SkmrtWarning")
@pytest.mark.parametrize("S", WRONG)
@pytest.mark.parametrize(
    "method", [partial(PWCLS, max_discrepancy=0.03), PWCLS, AWCLS], ids=["bound", "P", "A"]
)
def test_a_lacking_term_is_named_and_the_advice_mends_it(S, method):
    design, words = WRONG[S]
    warned = 0
    for data in map(design, range(8)):
        if text := misfit(method("1", S, **COMMON).fit(**arguments(data))):
            warned += 1
            assert words in text
            advice = re.search("shared_moderators='(.*)'", text)[1]
            assert_recovers(method("1", advice, **COMMON).fit(**arguments(data)), data["coef"], 3.5)
    assert warned >= 6


def test_the_likely_bias_is_the_change_on_adding_the_square():
    given = arguments(designs.age_curve(0))
    with pytest.warns(MisfitWarning):
        model = PWCLS("1", "age", **COMMON).fit(**given)
    wider = PWCLS("1", "age + I(age**2)", **COMMON).fit(**given)
    assert f"by {(model.coef_ - wider.coef_).item():+.3g}," in misfit(model)


@ignoring("SkmrtWarning")
@pytest.mark.parametrize("method", [DRWCLS, PETWCLS])
def test_a_tilting_method_warns_where_both_models_are_wrong(method):
    slow = partial(designs.fading_curve, start=0.6, scale=14, days=(28, 112))
    fits = [method("1", "day", **COMMON).fit(**arguments(slow(seed))) for seed in range(8)]
    assert sum(bool(misfit(model)) for model in fits) >= 6


def test_a_relative_risk_is_checked_too():
    given = arguments(designs.age_curve(0))
    df = given["X"]
    df["y"] = np.random.default_rng(0).poisson(3 * np.exp(df.a * 0.15 * df.age**2))
    with pytest.warns(MisfitWarning, match="curve in 'age'"):
        PEMEE("1", "age", **COMMON, max_discrepancy=0.03).fit(**given)


@ignoring("SkmrtWarning")
@pytest.mark.parametrize(
    ("S", "design"), [("day", designs.short_external), ("age", designs.younger_external)]
)
def test_a_right_formula_is_seldom_warned_of(S, design):
    model = PWCLS("1", S, **COMMON, max_discrepancy=0.03)
    assert sum(bool(model.fit(**arguments(design(seed))).warnings_) for seed in range(60)) <= 3


def test_the_summary_says_what_could_not_be_checked_and_what_is_borrowed_in_full():
    ours, theirs = without_study(designs.drifted(0), 1)
    pilot = ExternalEffect.from_estimator(WCLS("x", controls="w").fit(**theirs), "pilot")
    model = PWCLS("1", "x", **COMMON, external_effects=pilot)
    notes = " ".join(model.fit(**ours).summary().notes)
    assert "cannot be checked against 'pilot'" in notes
    assert re.search("'pilot' is borrowed in full.*max_discrepancy", notes)
    assert "in full" not in str(model.set_params(max_discrepancy=0.1).fit(**ours).summary())


@pytest.mark.parametrize("method", [PWCLS, AWCLS, ETWCLS, DRWCLS, PETWCLS])
def test_a_refuted_study_is_named(method):
    given = arguments(designs.drifted(0, n_external=2))
    given["X"]["y"] += 0.8 * given["X"].a * (given["X"].study == 2)
    with pytest.warns(DiscrepancyWarning, match="in study 2 differs"):
        method("1", "home", **COMMON).fit(**given)


@pytest.mark.parametrize("route", ["rows", "file"])
def test_a_difference_within_the_bound_refutes_nothing(route):
    data = designs.drifted(0, shift=0.6)
    given, model = arguments(data), PWCLS("1", "home", **COMMON)
    if route == "file":
        given, theirs = without_study(data, 1)
        pilot = ExternalEffect.from_estimator(WCLS("home", controls="w").fit(**theirs), "pilot")
        model.set_params(external_effects=pilot)
    with pytest.warns(DiscrepancyWarning, match="max_discrepancy and chance"):
        model.set_params(max_discrepancy=0.1).fit(**given)
    assert not model.set_params(max_discrepancy=0.6).fit(**given).warnings_


def test_with_no_bound_the_pvalue_is_hotellings_for_unequal_covariances():
    given = arguments(designs.drifted(0, shift=1))
    given["X"] = given["X"].query("id < 12")
    own = [WCLS("x + home", controls="w", internal=s, p_r=0.5).fit(**given) for s in (0, 1)]
    gap, cov = own[1].coef_ - own[0].coef_, sum(np.asarray(fit.cov_) for fit in own)
    shares = [np.linalg.solve(cov, fit.cov_) for fit in own]
    df = 3 * 4 / sum((np.trace(s @ s) + np.trace(s) ** 2) / (12 - 3) for s in shares)
    expected = stats.f.sf(gap @ np.linalg.solve(cov, gap) * df / (df + 2) / 3, 3, df)
    with pytest.warns(DiscrepancyWarning) as caught:
        PWCLS("1", "x + home", **COMMON, p_r=0.5).fit(**given)
    assert f"(p = {expected:.2g})" in str(caught.pop(DiscrepancyWarning).message)
