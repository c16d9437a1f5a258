"""Fits are combined only where they estimate the same thing, and always where they do."""

import numpy as np
import pytest

from skmrt import EMEE, MCEE, PWCLS, WCLS, MetaEstimator, pool_imputations
from skmrt.datasets import make_distal_mrt
from skmrt.preprocessing import window
from tests.support import COLUMNS, fit, ignoring, make

pytestmark = ignoring("SkmrtWarning")


def combined(fits):
    return MetaEstimator.from_fitted(dict(zip("ab", fits, strict=True)))


def mediated(mediator, controls="x", **columns):
    data = make_distal_mrt(40, random_state=0).arguments
    X = data["X"].assign(**{"m2": lambda X: X["m"] ** 2 + X["z"], **columns})
    return MCEE(mediator=mediator, controls=controls).fit(**data | {"X": X})


def windowed(df, length, **options):
    roles = COLUMNS | {"y": "event"}
    found = window(df, **roles, time=df.index, length=length, combine="any", **options)
    return fit(EMEE, df, y=found["outcome"], sample_weight=found["weight"])


def weighted(df, weight, method=WCLS):
    return fit(method, df.assign(w=weight), sample_weight="w")


DIFFERENT = {
    "mediator": lambda df: [mediated("m"), mediated("m2")],
    "mediator: 'm' against 'm . m2'": lambda df: [mediated("m"), mediated("m + m2")],
    "mediator: 'm' against 'I": lambda df: [mediated("m"), mediated("I(m > 0)")],
    "sample_weight": lambda df: [fit(WCLS, df), weighted(df, 1 + df["smoker"])],
    "sample_weight,": lambda df: [fit(WCLS, df), weighted(df, df["smoker"])],
    "window": lambda df: [windowed(df, 2), windowed(df, 3)],
    "availability": lambda df: [fit(WCLS, df), fit(WCLS, df, availability=df["smoker"])],
}
ALIKE = {
    "other terms of a mediator": lambda df: [mediated("m"), mediated("m + I(m**2)", "x + z")],
    "constant weights": lambda df: [fit(WCLS, df), weighted(df, 3)],
    "per-decision weights": lambda df: [windowed(df, 3), windowed(df, 3, per_decision=True)],
    "an exposure": lambda df: [fit(EMEE, df), fit(make(EMEE, controls="offset(x3/9)"), df)],
    "a centring": lambda df: [fit(WCLS, df), fit(make(WCLS, p_r=0.3), df)],
    "rows filtered beforehand": lambda df: [
        fit(WCLS, df[df["smoker"] == 1]),
        fit(WCLS, df, availability=df["smoker"]),
    ],
}


@pytest.mark.parametrize("combine", [combined, pool_imputations])
@pytest.mark.parametrize("name", DIFFERENT)
def test_other_estimands_are_refused(df, name, combine):
    with pytest.raises(ValueError, match=f"differ in {name}"):
        combine(DIFFERENT[name](df))


@pytest.mark.parametrize("combine", [combined, pool_imputations])
@pytest.mark.parametrize("name", ALIKE)
def test_one_estimand_is_combined(df, name, combine):
    assert np.isfinite(combine(ALIKE[name](df)).stderr_).all()


def test_values_may_differ_between_imputations_but_not_between_members(df):
    for fits in (
        [mediated("m"), mediated("m", m=lambda X: X["m2"])],
        [weighted(df, 1 + df["smoker"]), weighted(df, 2 - df["smoker"])],
    ):
        pool_imputations(fits)
        with pytest.raises(ValueError, match=r"differ in (mediator|sample_weight)"):
            combined(fits)


def test_members_may_differ_in_what_leaves_the_trials_effect_alone(df):
    combined([mediated("m"), mediated("minutes", "x + z", minutes=lambda X: 60 * X["m"])])
    combined([fit(WCLS, df), weighted(df, np.where(df["study"], 1, df["smoker"]), PWCLS)])
    combined([fit(WCLS, df), fit(make(WCLS, pooled=True), df)])
