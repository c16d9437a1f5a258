"""Valid within the bound, and no wider than not borrowing.

These are quick versions of examples/validation/calibration.py. Limits on a coverage are three
Monte Carlo errors.
"""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB

from examples.validation import _scenarios as designs
from examples.validation._scenarios import arguments
from skmrt import EMEE, PEMEE, PWCLS, WCLS, ExternalEffect
from skmrt.borrowing.tradeoff import Tradeoff
from skmrt.diagnostics import shared_effects_test
from skmrt.exceptions import BalanceWarning, PrecisionWarning, SkmrtWarning
from tests.support import ignoring, polynomial, without_study

COMMON = {"controls": "w", "internal": 0}
SITES = {"y": "outcome", "A": "treatment", "study": "study", "groups": "participant"}


def width(model):
    return np.ptp(model.conf_int().to_numpy()[0])


@pytest.mark.parametrize("route", ["rows", "file", "table"])
@pytest.mark.parametrize(
    "design",
    [partial(designs.unlike, noise=3), partial(designs.unlike, p=0.05), designs.few_and_varied],
    ids=["noisy", "rare arm", "few and varied"],
)
def test_a_study_whose_rows_tell_less_does_not_widen_the_interval(design, route):
    ratios = []
    for data in map(design, range(10)):
        given, model = arguments(data), PWCLS("1", "home", **COMMON, max_discrepancy=0.03)
        if route != "rows":
            given, theirs = without_study(data, 1)
            effect = ExternalEffect.from_estimator(WCLS("home", controls="w").fit(**theirs), "old")
            if route == "table":
                sizes = {"n_participants": effect.n_participants, "n_rows": effect.n_rows}
                effect = ExternalEffect.from_table(effect.coef, cov=effect.cov, name="old", **sizes)
            model.set_params(external_effects=effect)
        ratios.append(width(model.fit(**given)) / width(WCLS(**COMMON).fit(**given)))
    assert np.mean(ratios) < 0.95
    assert max(ratios) < 1.02


@ignoring("DiscrepancyWarning")
def test_a_relative_risk_is_no_wider_either():
    for data in map(designs.rare_outside, range(5)):
        model = PEMEE("1", "home", **COMMON, max_discrepancy=0.05).fit(**arguments(data))
        assert width(model) < width(EMEE(**COMMON).fit(**arguments(data)))


def test_at_a_bound_of_zero_the_weight_is_the_ratio_of_the_dispersions():
    given = arguments(designs.unlike(0, noise=3, n=400))
    model = PWCLS("1", "home", **COMMON, max_discrepancy=0).fit(**given)
    assert_allclose(model.borrowing_, 1.34 / 9.34, rtol=0.35)  # the inner 40 people limit this


@ignoring("SkmrtWarning")
@pytest.mark.parametrize(
    ("model", "design", "L"),
    [
        (
            PWCLS("1", "1", **COMMON, missing="weight", max_discrepancy=0.3),
            designs.missing_unalike, [1],
        ),
        (PWCLS("1", "1", **COMMON, missing="weight"), designs.missing_unalike, [1]),
        (PEMEE("home", "home", **COMMON, max_discrepancy=0.1), designs.risk_unalike, [1, 1]),
        (
            PWCLS("1", "1", controls="x", internal=0, propensity_model="w", max_discrepancy=0.1),
            designs.confounded_unalike, [1],
        ),
    ],
    ids=["missingness", "missingness, no bound", "baseline risk", "p_h"],
)  # fmt: skip
def test_studies_that_differ_in_a_nuisance_still_cover(model, design, L):
    covers = []
    for data in map(design, range(100)):
        lower, upper = model.fit(**arguments(data)).contrast(L).iloc[0][["lower", "upper"]]
        covers.append(lower <= np.dot(L, np.atleast_1d(data["coef"])) <= upper)
    assert np.mean(covers) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)


# A learner of the outcome is not among them: it trains on every study, since it cannot bias.
OPTIONS = st.fixed_dictionaries(
    {
        "propensity_model": st.sampled_from([None, "w", LogisticRegression(), GaussianNB()]),
        "missingness_model": st.sampled_from([None, "x + w", LogisticRegression(), GaussianNB()]),
        "controls_by_study": st.booleans(),
        "p_r": st.sampled_from([None, 0.4, "home"]),
    }
)


@ignoring("SkmrtWarning")
@settings(max_examples=40)
@given(
    OPTIONS,
    st.sampled_from(["outcomes", "missingness", "covariates"]),
    st.sampled_from(["difference", "weighted", "ratio"]),
)
def test_at_an_infinite_bound_nothing_external_reaches_the_estimate(options, changed, kind):
    data = arguments(designs.drifted(0))
    df, rng = data["X"].query("id < 30"), np.random.default_rng(0)
    df = df.assign(
        y=(1.0 * (df.y > 0.5) if kind == "ratio" else df.y).mask(rng.random(len(df)) < 0.2)
    )
    other, outside = df.copy(), df.study == 1
    if changed == "outcomes":
        other.loc[outside, "y"] = 1 - df.y if kind == "ratio" else 5 - 3 * df.y * df.a + 4 * df.w
    elif changed == "missingness":
        other.loc[outside & (df.w + df.a > 1), "y"] = np.nan
    else:
        other.loc[outside, ["x", "w"]] = np.column_stack([2 + df.w, df.x * 3 + df.a])[outside]
    model = (PEMEE if kind == "ratio" else PWCLS)(
        "home", "home + x", **COMMON, **options, missing="weight", max_discrepancy=np.inf
    )
    if kind == "weighted":
        model.set_params(variance_model="auto")
    p_h = None if options["propensity_model"] else "p"
    first, second = (clone(model).fit(**data | {"X": X, "p_h": p_h}) for X in (df, other))
    assert (np.abs(first.coef_ - second.coef_) < 1e-6 * first.stderr_).all()


def test_with_no_bound_balance_is_checked_in_each_study_on_the_formulas_columns():
    model = PWCLS("1", "1", controls="x", internal=0, propensity_model="w")
    with pytest.warns(Warning) as caught:
        model.fit(**arguments(designs.confounded_unalike(0)))
    assert any(w.category is BalanceWarning and "'w'" in str(w.message) for w in caught)


def test_a_small_study_with_one_missing_outcome_fits():
    given = arguments(designs.few_external(0, 3))
    given["X"].loc[given["X"].index[[5, -1]], "y"] = np.nan
    model = PWCLS("1", "home", controls="x + w + day", internal=0, max_discrepancy=0.1)
    weighted, dropped = (
        clone(model).set_params(missing=m).fit(**given) for m in ("weight", "drop")
    )
    assert_allclose(weighted.conf_int(), dropped.conf_int(), atol=0.02 * dropped.stderr_.item())


@ignoring("DiscrepancyWarning")
def test_an_outlying_site_is_warned_of_or_weighted_down(shared):
    frame = pd.read_csv(shared / "ml3_stroop.csv")
    sites = frame.groupby("study")["outcome"].std().sort_values().index[[0, -1]].tolist()
    given = SITES | {"X": frame[frame["study"].isin(sites)], "p_h": 2 / 3}
    model = PWCLS("1", "time", controls="time", internal=sites[0])
    with pytest.warns(PrecisionWarning):
        model.fit(**given)
    own = WCLS(controls="time", internal=sites[0]).fit(**given)
    assert width(model.set_params(max_discrepancy=20).fit(**given)) < 1.02 * width(own)


@pytest.mark.parametrize("bound", [0.25, 0.5])
def test_many_laboratories_whose_set_ups_never_vary_within_one(shared, bound):
    given = SITES | {"X": pd.read_csv(shared / "manybabies1.csv"), "p_h": 0.5}
    S = "age_months + method + nae"
    common = {"controls": S, "internal": 14, "missing": "drop"}
    with warnings.catch_warnings(action="ignore", category=SkmrtWarning):
        model = PWCLS("1", S, **common, max_discrepancy=bound).fit(**given)
        assert width(model) < width(WCLS(**common).fit(**given))
        assert 0 < shared_effects_test(model, **given).pvalue < 1


@ignoring("SkmrtWarning")
@pytest.mark.parametrize("bound", [0.25, 1])
def test_the_weights_of_many_laboratories_follow_neither_the_rows_order_nor_the_origin(
    shared, bound
):
    babies, S = pd.read_csv(shared / "manybabies1.csv"), "age_months + method + nae"
    model = PWCLS("1", S, controls=S, internal=14, missing="drop", max_discrepancy=bound)
    changed = [babies.sample(frac=1, random_state=0), babies.assign(outcome=babies.outcome + 100)]
    first, *others = (clone(model).fit(X, **SITES, p_h=0.5) for X in [babies, *changed])
    for other in others:
        assert_allclose(other.conf_int(), first.conf_int(), atol=1e-4)
        assert_allclose(other.borrowing_, first.borrowing_, atol=1e-3)


@pytest.mark.parametrize("source", ["rows", "file", "table"])
def test_no_coefficient_loses_where_effects_vary_between_people(source):
    ratios = []
    for seed in range(12):
        data = designs.long_and_varied(seed, slope=0.1)
        given, (inside, outside) = arguments(data), without_study(data, 1)
        model = PWCLS("x", "x", controls="w", internal=0, max_discrepancy=0.1)
        if source != "rows":
            effect = ExternalEffect.from_estimator(WCLS("x", controls="w").fit(**outside), "pilot")
            if source == "table":
                sizes = {"n_participants": effect.n_participants, "n_rows": effect.n_rows}
                effect = ExternalEffect.from_table(effect.coef, cov=effect.cov, name="t", **sizes)
            given, model = inside, model.set_params(external_effects=effect)
        fits = model.fit(**given), WCLS("x", controls="w", internal=0).fit(**inside)
        borrowed, own = (np.ptp(fit.conf_int().to_numpy(), axis=1) for fit in fits)
        ratios.append(borrowed / own)
    assert (np.mean(ratios, axis=0) < 0.99).all()


def test_a_far_longer_trial_is_told_to_keep_the_rows_within_our_range():
    model, texts = PWCLS("1", "ns(day, df=3)", controls="w", internal=0, max_discrepancy=0.03), []
    for seed in range(4):
        given = arguments(designs.fading_curve(seed, days=(14, 180)))
        with warnings.catch_warnings(action="ignore"):
            texts += model.fit(**given).warnings_
        assert not model.fit(**given | {"X": given["X"].query("day < 14")}).warnings_
    assert (
        "92% of the external rows 'day' is outside the internal study's range, 0 to 13" in texts[0]
    )


def test_under_a_bound_precision_is_judged_by_the_lengths_of_the_intervals(monkeypatch):
    # Borrowing in full gives a smaller standard error, and with its bias a longer interval.
    monkeypatch.setattr(Tradeoff, "best_lambdas", lambda self, dispersions: np.ones(2))
    given = arguments(designs.unlike(0))
    with pytest.warns(PrecisionWarning, match="95% interval of length") as caught:
        model = PWCLS("1", "1", controls="w", internal=0, max_discrepancy=1).fit(**given)
    own = WCLS(controls="w", internal=0).fit(**given)
    assert model.stderr_ < own.stderr_
    told = re.search(r"length (\S+), against about (\S+)", str(caught[0].message)).groups()
    assert_allclose(np.array(told, float), [width(model), width(own)], rtol=0.01)


def test_a_tiny_internal_study_is_not_blamed_on_the_other():
    texts = []
    for seed in range(60):
        sizes = ({"n": n, "effect": designs.usual} for n in (4, 6))
        given = arguments(designs.trial(seed, 0.2, *sizes))
        with warnings.catch_warnings(action="ignore"):
            fit = PWCLS("1", "1", controls="1", internal=0, controls_by_study=True).fit(**given)
        texts += [text for text in fit.warnings_ if "lost precision" in text]
    assert np.mean(["has only 4 participants" in text for text in texts]) > 0.7


def test_bounds_by_name_serve_the_check_of_the_formula_beside_a_summary():
    data = designs.fading_curve(0)
    pilot = WCLS("day", controls="w").fit(**without_study(designs.fading_curve(1), 1)[1])
    model = PWCLS("1", "day", controls="w", internal=0, max_discrepancy={1: 0.03, "pilot": 0.03})
    model.set_params(external_effects=ExternalEffect.from_estimator(pilot, "pilot"))
    with warnings.catch_warnings(action="ignore"):
        assert "seems to lack a curve" in " ".join(model.fit(**arguments(data)).warnings_)


@pytest.mark.parametrize("help_from", ["learner", "weights"])
def test_a_loss_is_seen_where_a_learner_or_weights_help_the_trials_own_fit(help_from):
    inside = {
        "n": 40,
        "effect": designs.usual,
        "noise": 0.3,
        "curve": 2.0 * (help_from == "learner"),
    }
    given = arguments(designs.trial(0, 0.2, inside, inside | {"noise": 4}))
    X, options = given["X"], {"outcome_model": polynomial(2)}
    if help_from == "weights":
        spread = np.where(X["x"] > 0, 20, 1)
        X["y"] += spread * np.random.default_rng(0).normal(size=len(X))
        given, options = given | {"sample_weight": 1 / spread**2}, {}
    with pytest.warns(PrecisionWarning) as caught:
        PWCLS("1", "1", **COMMON, **options).fit(**given)
    told = re.search(r"against about (\S+)", str(caught[0].message))[1]
    assert_allclose(float(told), WCLS(**COMMON, **options).fit(**given).stderr_, rtol=0.3)
