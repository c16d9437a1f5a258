"""Power and sample size for the next trial, and what an earlier trial saves."""

from skmrt.planning._plan import Plan
from skmrt.planning._trends import linear, quadratic

__all__ = ["Plan", "linear", "quadratic"]
