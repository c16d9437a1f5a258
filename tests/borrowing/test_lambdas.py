"""The dispersions, and the search for λ."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from examples.validation import _scenarios as designs
from examples.validation._scenarios import arguments
from skmrt import PWCLS
from skmrt.borrowing.dispersion import Dispersion
from skmrt.borrowing.tradeoff import Contribution, Tradeoff
from skmrt.equations.combine import root_of
from tests.support import ignoring

MODEL = PWCLS("1", "home", controls="w", internal=0, max_discrepancy=0)


def test_a_study_that_is_noisier_by_chance_alone_mostly_keeps_its_full_weight():
    weights = [MODEL.fit(**arguments(designs.unlike(seed))).borrowing_.item() for seed in range(40)]
    # It looks noisier in half of the trials, and by over a standard error in a sixth.
    assert np.mean(np.array(weights) == 1) > 0.7


@ignoring("DiscrepancyWarning", "MisfitWarning", "PrecisionWarning")
def test_a_discrepancy_is_not_taken_for_noise():
    given = arguments(designs.unlike(0, noise=2, n=200))
    df = given["X"]
    shifted = given | {"X": df.assign(y=df.y + 1.5 * (df.a - 0.5) * (df.study == 1))}
    assert_allclose(MODEL.fit(**shifted).borrowing_, MODEL.fit(**given).borrowing_, rtol=0.25)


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

    parts = [Contribution(np.array([[h]]), [root_of(np.array([[h**2]]))]) for h in H]
    dispersion = Dispersion(phi / phi[0], phi[0], phi[:1])
    found = Tradeoff(parts, bounds, np.eye(1)).best_lambdas(dispersion)[1:]
    best = optimize.minimize(length, [0.3] * 3, method="Powell", bounds=[(0, 1)] * 3, tol=1e-8)
    assert length(found) < best.fun * (1 + 1e-6)
