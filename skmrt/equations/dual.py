"""Row values that carry their exact derivatives with respect to linear predictors.

Every equation of skmrt is a scalar function of a few linear predictors, times a design. Writing
that function with `Dual` values applies the chain rule as it goes, so an equation is stated once
and its analytic derivatives cannot fall out of step with it.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

Value: TypeAlias = Any  # a Dual, or a float or array that counts as constant

_LARGEST_EXPONENT = 300.0  # the product of two such exponentials is still finite


def _times(a: Any, b: Any) -> Any:
    """Multiply, without copying an array for a factor of one."""
    if type(a) is float and a == 1.0:
        return b
    return a * b


class Dual:
    """A value per row, and its partial derivative with respect to each predictor."""

    __slots__ = ("partials", "value")
    __array_ufunc__ = None  # makes numpy defer to the reflected operators below

    def __init__(self, value: Any, partials: dict[Any, Any]) -> None:
        self.value, self.partials = value, partials

    def __add__(self, other: Value) -> Value:
        return chain(self.value + value_of(other), (self, 1.0), (other, 1.0))

    def __sub__(self, other: Value) -> Value:
        return chain(self.value - value_of(other), (self, 1.0), (other, -1.0))

    def __rsub__(self, other: Value) -> Value:
        return chain(other - self.value, (self, -1.0))

    def __neg__(self) -> Value:
        return chain(-self.value, (self, -1.0))

    def __mul__(self, other: Value) -> Value:
        return chain(self.value * value_of(other), (self, value_of(other)), (other, self.value))

    def __truediv__(self, other: Value) -> Value:
        return self * (1 / other)

    def __rtruediv__(self, other: Value) -> Value:
        quotient = other / self.value
        return chain(quotient, (self, -quotient / self.value))

    __radd__ = __add__
    __rmul__ = __mul__


def value_of(x: Value) -> Any:
    """Strip the derivatives."""
    return x.value if isinstance(x, Dual) else x


def partials_of(x: Value) -> dict[Any, Any]:
    """Return the derivatives; a constant has none."""
    return x.partials if isinstance(x, Dual) else {}


def chain(value: Any, *inputs: tuple[Value, Any]) -> Value:
    """Apply the chain rule, given each input with the derivative of `value` with respect to it."""
    partials: dict[Any, Any] = {}
    for x, slope in inputs:
        for predictor, partial in partials_of(x).items():
            term = _times(slope, partial) if type(slope) is float else _times(partial, slope)
            partials[predictor] = partials[predictor] + term if predictor in partials else term
    return Dual(value, partials) if partials else value


def exp(x: Value) -> Value:
    """Exponentiate, without overflow."""
    value = np.exp(np.minimum(value_of(x), _LARGEST_EXPONENT))
    return chain(value, (x, value))


def clip(x: Value, low: float, high: float) -> Value:
    """Bound a value; where it is bounded, its derivative is zero."""
    value = np.clip(value_of(x), low, high)
    return chain(value, (x, value == value_of(x)))


def total(values: Sequence[Value]) -> Value:
    """Add up one or more values."""
    return sum(values[1:], values[0])


def dot(left: Sequence[Value], right: Sequence[Value]) -> Value:
    """Add up the products of two lists with one entry per arm."""
    return total([a * b for a, b in zip(left, right, strict=True)])


def softmax(logits: Sequence[Value], first: int = 0) -> list[Value]:
    """Return the classes' probabilities from class `first` on; class 0 has no logit."""
    odds = [exp(value_of(logit)) for logit in logits]
    reference = 1 / (1 + total(odds))
    p = [reference, *(o * reference for o in odds)]
    tracked = [(k, logit) for k, logit in enumerate(logits, 1) if isinstance(logit, Dual)]
    return [
        chain(p[j], *((logit, p[j] * ((j == k) - p[k])) for k, logit in tracked))
        for j in range(first, len(p))
    ]
