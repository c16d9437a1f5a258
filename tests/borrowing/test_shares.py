"""Each source's share of the estimate."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import clone

from examples.validation import _scenarios as designs
from examples.validation._scenarios import arguments
from skmrt import (
    AWCLS,
    DRWCLS,
    EMEE,
    ETWCLS,
    PEMEE,
    PETWCLS,
    PWCLS,
    WCLS,
    ExternalEffect,
    MetaEstimator,
    pool_imputations,
    report,
)
from skmrt.exceptions import OverlapWarning
from tests.support import STEPS, as_table, fit, ignoring, make, without_study

AGES = STEPS | {"study": "age_group"}
BY_AGE = {"controls": "day + location + log_steps30pre", "internal": "under30", "p_r": 0.6}
COMMON = {"controls": "w", "internal": 0}


@pytest.mark.parametrize(
    ("formulas", "wanted"),
    [(("day", "day + location"), [0.474721, 0.466335]), (("1", "1"), [0.476159])],
)
def test_the_prototypes_figures(heartsteps, formulas, wanted):
    model = PWCLS(*formulas, **BY_AGE, p_s=0.6).fit(heartsteps, **AGES)
    assert model.shares_.index[0] == "under30"
    assert list(model.shares_) == list(model.coef_names_)
    assert_allclose(model.shares_, [1 - np.array(wanted), wanted], atol=1e-6)
    assert f"{wanted[0]:.3f}" in str(model.summary())
    assert f"{wanted[0]:.0%} for the study" in report(model).methods


def three_studies(seed=0):
    each = {"effect": designs.usual, "days": 100}
    sizes = [{"n": 60, "home": 0.7}, {"n": 90, "home": 0.3, "p": 0.3}, {"n": 40, "noise": 1.5}]
    return arguments(designs.trial(seed, None, *(each | size for size in sizes)))


def moved(model, given, study, column, step=0.01):
    """Refit with one coefficient of one study's effect moved, and its mean outcome kept."""
    X = given["X"]
    change = step * (X["study"] == study) * (1 if column == 0 else X["x"])
    if isinstance(model, EMEE | PEMEE):
        y = X["y"] * np.exp(change * X["a"])
    else:
        y = X["y"] + change * (X["a"] - X["p"])
    return clone(model).fit(**given | {"X": X.assign(y=y)}).coef_[column] / step


@pytest.mark.parametrize(
    "model",
    [
        WCLS("x", **COMMON, pooled=True),
        PWCLS("x", "x + home", **COMMON),
        PWCLS("x", "x + home", **COMMON, max_discrepancy=0.03),
        PWCLS("x", "x + home", **COMMON, variance_model="auto"),
        AWCLS("x", "x + home", **COMMON, gamma_zeros={"home": ["x"]}),
        ETWCLS("x", "x + home", **COMMON, weights="equal"),
        DRWCLS("x", "x + home", **COMMON),
        PETWCLS("x", "x + home", **COMMON, weights="equal"),
        PEMEE("x", "x + home", **COMMON),
        MetaEstimator(
            [("own", WCLS("x", **COMMON)), ("borrowed", PWCLS("x", "x + home", **COMMON))], "equal"
        ),
    ],
    ids=lambda model: type(model).__name__,
)
@ignoring("PrecisionWarning")
def test_a_share_is_how_far_the_estimate_moves_with_that_studys_effect(model):
    given = three_studies()
    if isinstance(model, PEMEE):
        given["X"]["y"] = np.exp(given["X"]["y"] / 3 + given["X"]["study"] / 2)
    fitted = clone(model).fit(**given)
    found = [
        [moved(model, given, s, c) - fitted.coef_[c] / 0.01 for c in range(2)] for s in range(3)
    ]
    assert_allclose(fitted.shares_, found, atol=0.025)
    assert_allclose(fitted.shares_.sum(), 1)


@pytest.mark.parametrize("kind", [lambda file: file, as_table], ids=["file", "table"])
def test_a_summarys_share_is_exact(kind):
    ours, theirs = without_study(designs.drifted(0), 1)
    pilot = WCLS("x + home", controls="w").fit(**theirs)
    effect = kind(ExternalEffect.from_estimator(pilot, "pilot"))
    model = PWCLS("x", "x + home", **COMMON, external_effects=effect).fit(**ours)
    for column in range(2):
        shifted = pickle.loads(pickle.dumps(effect))
        shifted._fields["coef"] = (effect.coef + 0.01 * np.eye(3)[column]).tolist()
        again = clone(model).set_params(external_effects=shifted).fit(**ours)
        step = (again.coef_ - model.coef_)[column] / 0.01
        assert_allclose(model.shares_.iloc[1, column], step, atol=0.01)


def test_with_no_borrowing_the_internal_share_is_one(df):
    assert (fit(WCLS, df).shares_.to_numpy() == [[1, 1]]).all()
    assert_allclose(fit(make(PWCLS, max_discrepancy=np.inf), df).shares_, [[1, 1], [0, 0]])
    assert "share" not in str(fit(WCLS, df).summary()).replace("shared", "")


def test_imputations_take_the_mean_whatever_the_order_of_the_terms(df):
    formulas, parts = ("x1 + x2", "x2 + x1"), (df, df.assign(x2=df["x2"] * (1 + df["study"])))
    fits = [fit(make(PWCLS, moderators=f), part) for f, part in zip(formulas, parts, strict=True)]
    pooled = pool_imputations(fits).shares_
    pd.testing.assert_frame_equal(pooled, ((fits[0].shares_ + fits[1].shares_) / 2)[pooled.columns])


@pytest.mark.parametrize("bound", [None, 0.1])
@pytest.mark.parametrize("moderators", ["1", "day"])
def test_a_moderator_that_sets_the_studies_apart_is_named(heartsteps, moderators, bound):
    frame = heartsteps.assign(young=1 * (heartsteps["age_group"] == "under30"))
    model = PWCLS(moderators, "location + young", **BY_AGE, max_discrepancy=bound)
    with pytest.warns(OverlapWarning, match="moderator 'young' sets"):
        model.fit(frame, **AGES)
    assert_allclose(model.shares_["Intercept"], [1, 0], atol=1e-8)
    found = report(model)
    for text in (" ".join(str(model.summary()).split()), found.methods):
        assert "Next to nothing was borrowed" in text
        assert "in full" not in text
        assert "since its bound" not in text
    if moderators == "1":
        assert found.table.loc["Participants"].item() == "20"


def test_a_level_or_a_range_that_one_study_lacks_does_not_set_them_apart():
    for design, S in ((designs.younger_external, "age"), (designs.short_external, "day")):
        assert "in full" in report(PWCLS("1", S, **COMMON).fit(**arguments(design(0)))).methods
    given = arguments(designs.unlike(0))
    given["X"]["gym"] = (given["X"]["study"] == 0) & (given["X"]["x"] > 0)
    shares = PWCLS("gym", "gym", **COMMON).fit(**given).shares_
    assert shares.iloc[1, 0] > 0.5
