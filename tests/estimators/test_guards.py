"""Designs in which a method is wrong say so, and their sound neighbours do not."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from examples.validation import _scenarios as designs
from examples.validation._scenarios import COMMON, arguments
from skmrt import DRWCLS, ETWCLS, PETWCLS, PWCLS, WCLS, MetaEstimator
from skmrt.diagnostics import overlap
from skmrt.exceptions import (
    BalanceWarning,
    ConstantProbabilityWarning,
    PrecisionWarning,
    TiltBiasWarning,
)
from skmrt.simulation import evaluate
from tests.support import assert_recovers, assert_same

RIGHT_TILT = partial(designs.younger_external, age=-0.5, age_sd=1)


def test_a_tilt_that_cannot_match_the_studies():
    with pytest.warns(TiltBiasWarning, match="PWCLS") as caught:
        model = ETWCLS("1", "day", **COMMON).fit(**arguments(designs.short_external(0)))
    assert str(caught[0].message) in " ".join(str(model.summary()).split())
    sound = evaluate({"ET": ETWCLS("1", "age", **COMMON)}, RIGHT_TILT, 40, random_state=0)
    assert sound["n_warned"].item() <= 8


def test_overlap_judges_a_trait_of_persons_against_chance():
    model = ETWCLS("1", "age", **COMMON)
    flagged = [overlap(model, **arguments(RIGHT_TILT(s))).table["flagged"].any() for s in range(20)]
    assert sum(flagged) <= 4
    short = arguments(designs.short_external(0))
    assert overlap(ETWCLS("1", "day", **COMMON), **short).table["flagged"].all()


@pytest.mark.filterwarnings("ignore::skmrt.exceptions.PrecisionWarning")
@pytest.mark.parametrize("method", [ETWCLS, DRWCLS, PETWCLS])
def test_external_components_are_weighted_without_the_outcome(method):
    given = arguments(designs.many_skewed(0, n_studies=4))
    shares = []
    for y in (given["X"]["y"], np.log1p(given["X"]["y"].abs())):
        model = method("1", "x", **COMMON).fit(**given | {"y": y})
        weights = np.ravel([model.weights_[f"external[{j}]"] for j in (1, 2, 3)])
        shares.append(weights / weights.sum())
        parts = [model.weights_[name] @ part.coef_ for name, part in model.components_.items()]
        assert_allclose(sum(parts), model.coef_)
    assert_allclose(*shares)


@pytest.mark.filterwarnings("ignore::skmrt.exceptions.BoundedProbabilityWarning")
@pytest.mark.parametrize(
    "learner",
    [RandomForestClassifier(10, max_depth=2), LogisticRegression(class_weight="balanced")],
)
def test_a_miscalibrated_learner_of_p_h_is_recalibrated(learner):
    model = PWCLS("1", "home", **COMMON, propensity_model=learner)
    found = evaluate({"P": model}, designs.observational, 10, random_state=0)
    assert abs(found["bias"].item()) < 3 * found["bias_mcse"].item()


def test_a_model_of_p_h_that_leaves_the_arms_unlike():
    given = arguments(designs.observational(0))
    with pytest.warns(BalanceWarning, match="'w'"):
        PWCLS("1", "home", **COMMON, propensity_model="x").fit(**given)


def test_a_constant_probability_is_assumed_aloud():
    given = arguments(designs.unlike(0)) | {"p_h": None}
    with pytest.warns(ConstantProbabilityWarning, match="propensity_model=.1."):
        assumed = WCLS(**COMMON).fit(**given)
    assert_same(WCLS(**COMMON, propensity_model="1").fit(**given), assumed)


@pytest.mark.parametrize(
    ("change", "fix"),
    [({"level": 5}, {"controls_by_study": True}), ({"noise": 4}, {"variance_model": "auto"})],
)
def test_lost_precision_names_a_fix_that_works(change, fix):
    model, given = PWCLS("1", "home", **COMMON), arguments(designs.unlike(0, **change))
    with pytest.warns(PrecisionWarning, match="{}={!r}".format(*next(iter(fix.items())))):
        model.fit(**given)
    assert_recovers(model.set_params(**fix).fit(**given), 0.24)
    assert model.stderr_ < 1.02 * WCLS(**COMMON).fit(**given).stderr_


def test_members_with_other_internal_ids_are_refused():
    given = arguments(designs.unlike(0))
    renamed = given | {"X": given["X"].assign(id=lambda d: d.id + 1000).iloc[1:]}
    members = [("a", WCLS(**COMMON).fit(**given)), ("b", WCLS(**COMMON).fit(**renamed))]
    with pytest.raises(ValueError, match="ids"):
        MetaEstimator.from_fitted(members)
