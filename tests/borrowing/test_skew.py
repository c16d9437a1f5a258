"""Several studies that are weighted by their own noise, where the outcome is skewed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from examples.validation._scenarios import arguments, many_lower
from skmrt import PWCLS, WCLS, ExternalEffect
from skmrt.borrowing import skew
from tests.support import ignoring

pytestmark = ignoring("SkmrtWarning")


def fit(given, bound=0.05, **more):
    return PWCLS("1", "x", controls="w", internal=0, max_discrepancy=bound, **more).fit(**given)


def is_warned(model):
    return any("outcome is skewed" in text for text in model.warnings_)


@pytest.mark.parametrize("seed", range(3))
def test_it_takes_skew_unequal_arms_several_studies_and_a_bound(seed):
    given = arguments(many_lower(seed))
    assert is_warned(fit(given))
    assert is_warned(fit(given | {"X": given["X"].assign(y=100 - 3 * given["X"].y)}, 0.15))
    assert not is_warned(fit(given, bound=None))
    for sound in ({"p": 0.5}, {"skewed": False}, {"n_studies": 2}):
        assert not is_warned(fit(arguments(many_lower(seed, **sound))))


def test_summaries_are_judged_by_the_internal_rows():
    given = arguments(many_lower(0))
    own, *others = (given | {"X": rows} for _, rows in given["X"].groupby("study"))
    pilots = [WCLS("x", controls="w").fit(**other | {"study": None}) for other in others]
    effects = [ExternalEffect.from_estimator(pilot, f"p{j}") for j, pilot in enumerate(pilots)]
    assert is_warned(fit(own, external_effects=effects))


def test_the_rule_gives_the_bias_of_a_mean_weighted_by_inverse_variances(monkeypatch):
    rng, n_studies, n, p = np.random.default_rng(0), 8, 2000, 0.2
    a, y = rng.random((2, 400, n_studies, n))
    a, y = a < p, -np.log(y)  # exponential, with a mean of 1
    terms = (y - 1) * np.where(a, 1 / p, -1 / (1 - p))
    means, weights = terms.mean(axis=2), 1 / terms.var(axis=2)
    shifts = np.average(means, axis=1, weights=weights) - means.mean(axis=1)
    stderr = terms.std() / np.sqrt(n_studies * n)

    fits = []
    monkeypatch.setattr("skmrt.estimators.method.warn_of_skew", fits.append)
    row = np.arange(n_studies * n)
    X = pd.DataFrame({"y": y[0].ravel(), "a": a[0].ravel(), "study": row // n, "id": row // 20})
    model = PWCLS("1", "1", controls="1", internal=0, max_discrepancy=0)
    model.fit(X, "y", "a", "study", groups="id", p_h=p)
    assert_allclose(skew.bias_of_weighting(fits[0]), -shifts.mean() / stderr, rtol=0.2)
