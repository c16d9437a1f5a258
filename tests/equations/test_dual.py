import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmrt.equations.dual import Dual, clip, dot, exp, softmax

FUNCTIONS = [
    lambda a, b: (2 - a) * (b - 1) / (3 + a * a) + 1 / exp(-b),
    lambda a, b: clip(a * b, -0.5, 0.5) - np.arange(20) * a,
    *(lambda a, b, j=j: softmax([a, b])[j] for j in range(3)),
    lambda a, b: dot(softmax([a, b], first=1), [b, a]),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_partials_equal_central_differences(function):
    (a, b), h = np.random.default_rng(0).normal(size=(2, 20)), 1e-6
    found = function(Dual(a, {"a": 1.0}), Dual(b, {"b": 1.0}))
    assert_allclose(found.value, function(a, b))
    assert_allclose(
        found.partials["a"], (function(a + h, b) - function(a - h, b)) / 2 / h, atol=1e-7
    )
    assert_allclose(
        found.partials["b"], (function(a, b + h) - function(a, b - h)) / 2 / h, atol=1e-7
    )
