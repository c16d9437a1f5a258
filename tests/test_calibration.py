"""Quick, seeded versions of the simulations in examples/. Limits are three Monte Carlo errors."""

from functools import partial

import numpy as np
import pytest

from skmrt import PEMEE, PETWCLS, PWCLS
from skmrt.datasets import make_binary_mrt, make_mrt
from skmrt.simulation import evaluate
from tests.support import TILT, make, polynomial


def run(model, make_data, n):
    table = evaluate({"model": model}, make_data, n, random_state=0, progress=False)
    assert (table["n_fits"] == n).all()
    assert (table["coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / n)).all()
    return table


def test_pet_covers_in_small_trials():
    table = run(make(PETWCLS, density_ratio_model=TILT), partial(make_mrt, 25, 25), 200)
    assert (table["width"] < 5 * table["rmse"]).all()  # and not by being far too wide


def test_the_cubic_outcome_model_reaches_its_rmse():
    table = run(make(PWCLS, outcome_model=polynomial(3)), make_mrt, 30)
    assert (table["rmse"] <= 0.15).all()


@pytest.mark.parametrize("outcome", ["binary", "count"])
def test_pemee_covers_without_bias(outcome):
    table = run(make(PEMEE), partial(make_binary_mrt, outcome=outcome), 150)
    assert (table["bias"].abs() < 3 * table["bias_mcse"]).all()
