"""The dispersions, and the search for λ."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from examples.validation import _scenarios as designs
from examples.validation._scenarios import arguments
from skmrt import PWCLS, WCLS, ExternalEffect
from skmrt.borrowing.sources import Summary
from skmrt.borrowing.tradeoff import Tradeoff
from skmrt.equations.combine import root_of
from tests.support import ignoring, without_study

MODEL = PWCLS("1", "home", controls="w", internal=0, max_discrepancy=0)


def test_a_study_that_is_noisier_by_chance_alone_keeps_its_full_weight():
    weights = [MODEL.fit(**arguments(designs.unlike(seed))).borrowing_.item() for seed in range(40)]
    assert weights == [1] * 40  # though it looks noisier in half of the trials


@ignoring("WeightingWarning")
@pytest.mark.parametrize("variance_model", [None, "auto"])
def test_the_weights_of_a_skewed_outcome_do_not_follow_chance(variance_model):
    """A study that drew a low estimate drew a low variance, so such weights pull the mean down."""
    common = {"controls": "w", "internal": 0}
    model = PWCLS("1", "1", **common, max_discrepancy=0, variance_model=variance_model)
    gaps = []
    for seed in range(25):
        given = arguments(designs.engagement(seed))
        even = PWCLS("1", "1", **common).fit(**given)
        gaps.append((model.fit(**given).coef_ - even.coef_) / even.stderr_)
    assert np.mean(gaps) > -0.2  # standard errors; that costs a 95% interval half a point


def test_a_rarer_arm_counts_by_its_design_and_clear_noise_in_full():
    rare = MODEL.fit(**arguments(designs.unlike(0, p=0.2)))
    assert_allclose(rare.borrowing_, (1 / 0.5 + 1 / 0.5) / (1 / 0.2 + 1 / 0.8))
    noisy = MODEL.fit(**arguments(designs.unlike(0, noise=4, n=400)))
    assert_allclose(noisy.borrowing_, 1.34 / 16.34, rtol=0.4)  # the rest of y has variance 0.34


@ignoring("DiscrepancyWarning", "MisfitWarning", "PrecisionWarning")
def test_a_discrepancy_is_not_taken_for_noise():
    given = arguments(designs.unlike(0, noise=2, n=200))
    df = given["X"]
    shifted = given | {"X": df.assign(y=df.y + 1.5 * (df.a - 0.5) * (df.study == 1))}
    assert_allclose(MODEL.fit(**shifted).borrowing_, MODEL.fit(**given).borrowing_, rtol=0.25)


def test_a_study_that_is_left_out_may_stand_beside_a_summary():
    _, theirs = without_study(designs.unlike(1, n=50), 1)
    pilot = ExternalEffect.from_estimator(WCLS(controls="w").fit(**theirs), "pilot")
    model = PWCLS("1", "1", controls="w", internal=0, external_effects=pilot)
    ours, bounds = without_study(designs.unlike(0), 1)[0], {1: np.inf, "pilot": 0.05}
    wanted = model.set_params(max_discrepancy=0.05).fit(**ours).conf_int()
    found = model.set_params(max_discrepancy=bounds).fit(**arguments(designs.unlike(0))).conf_int()
    assert_allclose(found, wanted, rtol=1e-6)


def source(H, M, dispersion):
    return Summary("source", 30, H, [root_of(M)], root_of(dispersion * H))


@pytest.mark.parametrize("seed", range(3))
def test_the_search_is_given_the_derivative_of_what_it_minimises(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    phi, roots = np.r_[1, rng.uniform(1, 2, 3)], rng.normal(size=(4, 40, 3))
    sources = [source(f.T @ f, 40 * f.T @ f, p) for f, p in zip(roots, phi, strict=True)]
    tradeoff = Tradeoff(sources, np.r_[0, rng.uniform(0.05, 0.2, 3)], rng.normal(size=(2, 3)))
    objectives, minimize = [], optimize.fmin_l_bfgs_b
    monkeypatch.setattr(
        optimize, "fmin_l_bfgs_b", lambda f, *a, **k: objectives.append(f) or minimize(f, *a, **k)
    )
    tradeoff.best_lambdas(phi)
    (length,), at = objectives, rng.uniform(0.2, 0.9, 3)
    slopes = [(length(at + h)[0] - length(at - h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(length(at)[1], slopes, rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_weights_of_several_studies_give_the_shortest_interval(seed):
    """For one coefficient, the length can be written out and searched with no derivative."""
    rng = np.random.default_rng(seed)
    H, phi = rng.uniform(50, 200, 4), np.r_[1, rng.uniform(1, 2, 3)]
    bounds = np.r_[0, rng.uniform(0.05, 0.15, 3)]

    def length(free):
        weights = np.r_[1, free]
        stderr, bias = np.sqrt(weights**2 * phi @ H), weights * bounds @ H
        return stats.foldnorm.ppf(0.95, bias / stderr) * stderr / (weights @ H)

    sources = [source(np.array([[h]]), np.array([[h**2]]), p) for h, p in zip(H, phi, strict=True)]
    found = Tradeoff(sources, bounds, np.eye(1)).best_lambdas(phi)[1:]
    best = optimize.minimize(length, [0.3] * 3, method="Powell", bounds=[(0, 1)] * 3, tol=1e-8)
    assert length(found) < best.fun * (1 + 1e-6)


def test_a_noisy_study_carries_its_share_of_the_variance_in_the_effective_participants():
    """With λ = 1/ρ, each of its people carries λ²ρ = λ of what one of ours does."""
    model = PWCLS("1", "1", controls="w", internal=0, max_discrepancy=0)
    weight = model.fit(**arguments(designs.unlike(0, noise=4))).borrowing_.item()
    shares = np.repeat([1, weight], 40)
    assert weight < 0.2
    assert_allclose(model.effective_participants_, shares.sum() ** 2 / (shares @ shares))
