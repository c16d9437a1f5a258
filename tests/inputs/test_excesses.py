"""Requests that would never end, or that no memory holds, are refused at once."""

import pytest

from skmrt import WCLS
from skmrt.datasets import make_binary_mrt, make_distal_mrt, make_mrt
from skmrt.planning import Plan
from tests.support import assert_same, fit


@pytest.mark.parametrize("number", ["9**9**9", "(-9)**9**9", "(1 << 9**12)"])
def test_a_number_too_large_to_hold(df, number):
    with pytest.raises(ValueError, match="in controls could not be evaluated.*too large"):
        fit(WCLS(controls=f"I(x2*{number})"), df)
    assert_same(fit(WCLS(controls="I(x2*2**3**2)"), df), fit(WCLS(controls="x2"), df))


@pytest.mark.parametrize(
    "draw",
    [
        lambda: make_mrt(10**9),
        lambda: make_mrt(n_times=10**9),
        lambda: make_mrt(n_arms=10**9),
        lambda: make_binary_mrt(10, [10, 10**12]),
        lambda: make_distal_mrt(10**9),
        lambda: Plan(30, 5, effect=0.1).make_data(10**9)(0),
    ],
)
def test_a_simulation_too_large_to_hold(draw):
    with pytest.raises(ValueError, match="more than the limit|too many|would simulate over"):
        draw()
