import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmrt.equations.combine import Estimate, combine
from skmrt.equations.stack import Influence
from skmrt.exceptions import EstimationError


def estimates(n=30, J=3, p=2):
    rng = np.random.default_rng(0)
    common = rng.normal(size=(n, p))
    phis = [common + rng.normal(size=(n, p)) for _ in range(J)]
    return {str(j): Estimate(rng.normal(size=p), Influence(f, f)) for j, f in enumerate(phis)}


def test_the_jackknife_pays_for_the_weights_as_a_refit_would():
    parts = estimates()
    full = combine(parts, "optimal", "jackknife").estimate
    for i in range(30):
        others = np.arange(30) != i
        without = {
            name: Estimate(part.coef - part.phi("jackknife")[i], part.take(others).influence)
            for name, part in parts.items()
        }
        refit = combine(without, "optimal", "jackknife").estimate
        assert_allclose(full.phi("jackknife")[i], full.coef - refit.coef, atol=1e-10)


@pytest.mark.parametrize("weights", ["kronecker", "equal"])
def test_scalar_weights(weights):
    parts = estimates()
    phis = [part.phi("sandwich") for part in parts.values()]
    psi = np.linalg.inv(phis[0].T @ phis[0])
    K = np.array([[np.trace(a.T @ b @ psi) / 2 for b in phis] for a in phis])
    w = np.linalg.solve(K, np.ones(3)) if weights == "kronecker" else np.ones(3)
    w /= w.sum()
    found = combine(parts, weights, "jackknife")
    assert_allclose(list(found.weights.values()), w[:, None, None] * np.eye(2), atol=1e-12)
    assert_allclose(found.estimate.coef, w @ [part.coef for part in parts.values()])
    assert_allclose(found.estimate.phi("jackknife"), np.tensordot(w, phis, 1))


def test_too_few_participants_for_optimal_weights():
    with pytest.raises(EstimationError, match=r"too few.*kronecker"):
        combine(estimates(n=6), "optimal", "sandwich")
