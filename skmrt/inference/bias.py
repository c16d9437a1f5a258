"""Intervals and tests that stay valid under a bias of known size (Armstrong and Kolesár)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from skmrt._typing import Array

# The bias of c'β is at most Σ |R c| over these matrices R: one for each source and arm.
Bias = Sequence[Array]


def worst_bias(bias: Bias, matrix: Array) -> Array:
    """Bound the bias of each row of ``matrix @ β``."""
    return sum((np.linalg.norm(matrix @ root.T, axis=1) for root in bias), np.zeros(len(matrix)))


def folded_excess(ratio: Array, df: Any, alpha: float) -> Array:
    """Return k − ratio, where P(|t + ratio| ≤ k) = 1 − alpha. It stays finite as ratio grows."""
    low, high = -special.stdtrit(df, alpha), -special.stdtrit(df, alpha / 2)
    scale = special.poch(df / 2, 0.5) / np.sqrt(df * np.pi)
    excess = np.zeros(len(ratio)) + np.maximum(low, 0)
    for _ in range(100):  # the tails are convex, so Newton's method climbs to the root
        both = np.array([excess, excess + 2 * np.minimum(ratio, 1e100)])
        density = scale * np.exp(-(df + 1) / 2 * np.log1p(both**2 / df))
        step = (special.stdtr(df, -both).sum(axis=0) - alpha) / density.sum(axis=0)
        excess = np.clip(excess + step, low, high)
        if not (np.abs(step) > 1e-8 * high).any():
            break
    return excess


def margin(stderr: Array, bias: Array, df: Any, alpha: float) -> Array:
    """Return the half-width of a two-sided interval."""
    if not bias.any():
        return -special.stdtrit(df, alpha / 2) * stderr
    ratio = np.divide(bias, stderr, out=np.zeros(len(bias)), where=stderr > 0)
    return bias + folded_excess(ratio, df, alpha) * stderr


def two_sided_pvalue(value: Array, stderr: Array, bias: Array, df: Any) -> Array:
    """Return P(|t + bias/SE| ≥ |value|/SE)."""
    size = np.abs(value)
    return special.stdtr(df, (bias - size) / stderr) + special.stdtr(df, -(bias + size) / stderr)
