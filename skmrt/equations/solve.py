"""Solve one block: in a single step if it is linear, otherwise by damped Newton steps."""

import numpy as np

from skmrt._messages import about_columns, listing
from skmrt._typing import Array
from skmrt.equations.jackknife import Inverse
from skmrt.equations.stack import Block
from skmrt.exceptions import EstimationError

MOST_STEPS = 40
_MOST_HALVINGS = 30
# Convergence is quadratic, so a full step this small leaves an error near its square.
_SMALL_STEP = 1e-6


class NotConverged(EstimationError):
    """Newton's method found no solution. It is about the columns that it was running off along."""


def _invert(block: Block, jacobian: Array) -> Inverse:
    inverse = Inverse(jacobian)
    names = dict.fromkeys(name for null in inverse.null for name in block.names_along(null))
    if names:
        error = EstimationError(
            f"In {block.what}, the effect along {listing(names)} cannot be "
            "estimated: on these rows the column is constant or collinear with others, or one of "
            "its levels lacks an arm. Remove the term or merge levels."
        )
        raise about_columns(error, names)
    return inverse


def solve_linear(block: Block) -> int:
    """Solve equations that are linear in the block's unknowns, and return their rank."""
    score, jacobian = block.totals()
    inverse = _invert(block, jacobian)
    block.theta = block.theta + inverse.matrix @ score
    block.inverse = inverse
    return inverse.rank


def solve_newton(block: Block) -> int:
    """Solve from the unknowns' current values, and return the rank."""
    score, jacobian = block.totals()
    inverse = _invert(block, jacobian)
    rank = inverse.rank
    for _ in range(MOST_STEPS):
        start, step = block.theta, inverse.matrix @ score
        size = np.abs(step).max() / (1 + np.abs(start).max())
        if size > _SMALL_STEP**2:
            score, jacobian = _damped_step(block, start, step, score, inverse, size < _SMALL_STEP)
            if not np.isfinite(jacobian).all() or (inverse := Inverse(jacobian)).rank < rank:
                break
        if size < _SMALL_STEP:
            block.inverse = inverse
            return rank
    columns = tuple(block.names_along(step, effects_only=False))
    error = NotConverged(
        f"In {block.what}, the equations did not converge: the coefficient of {listing(columns)} "
        "grows without bound. That happens when a stratum has no events, or only events. "
        "Merge rare levels or simplify the formula."
    )
    raise about_columns(error, columns)


def _damped_step(
    block: Block, start: Array, step: Array, score: Array, inverse: Inverse, accept: bool
) -> tuple[Array, Array]:
    """Halve the step until it shrinks the equations or no longer overshoots their root."""
    before = np.linalg.norm(inverse.left.T @ score)
    for halvings in range(_MOST_HALVINGS):
        block.theta = start + step / 2**halvings
        with np.errstate(over="ignore", invalid="ignore"):
            score, jacobian = block.totals()
            if accept or np.linalg.norm(inverse.left.T @ score) < before or step @ score > 0:
                break
    return score, jacobian
