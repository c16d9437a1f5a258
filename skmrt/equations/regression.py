"""Regression blocks that the nuisance models and the estimators are built from."""

from collections.abc import Callable, Sequence

import numpy as np

from skmrt._typing import Array
from skmrt.equations.clusters import Clusters, Rows
from skmrt.equations.design import Design
from skmrt.equations.dual import Value, exp, softmax
from skmrt.equations.solve import solve_linear, solve_newton
from skmrt.equations.stack import Block, Unknown

RowFunction = Callable[[Rows], Value]
ArmFunction = Callable[[Rows], Sequence[Value]]  # one value for each arm

INVERSE_LINKS: dict[str, Callable[[Value], Value]] = {
    "identity": lambda eta: eta,
    "logit": lambda eta: softmax([eta])[1],
    "log": exp,
}


def glm(
    clusters: Clusters,
    studies: Sequence[int],
    design: Design,
    response: RowFunction,
    weight: RowFunction,
    what: str,
    link: str = "identity",
    effect: bool = False,
) -> Unknown:
    """Solve the canonical score ``weight · (response − mean(z'θ)) · z``."""
    theta, mean = Unknown(design, effect), INVERSE_LINKS[link]

    def equation(rows: Rows) -> list[Value]:
        return [weight(rows) * (response(rows) - mean(theta(rows)))]

    solve = solve_linear if link == "identity" else solve_newton
    solve(Block(clusters, studies, [theta], equation, what))
    return theta


def logistic(
    clusters: Clusters,
    studies: Sequence[int],
    design: Design,
    classes: Array,
    what: str,
    penalty: Array | None = None,
    weight: Array | None = None,
) -> list[Unknown]:
    """Solve the multinomial score ``(1{class k} − p_k) z`` for each class but the reference.

    `classes` holds the indicators of those classes as (classes, rows).
    """
    logits = [Unknown(design) for _ in classes]
    if design.is_constant and penalty is None:  # start at the solution for all rows
        share = classes.mean(axis=1)
        for logit, p in zip(logits, share, strict=True):
            logit.theta = np.log([p / (1 - share.sum())])

    def equation(rows: Rows) -> list[Value]:
        p = softmax([logit(rows) for logit in logits], first=1)
        residuals = [observed - p_k for observed, p_k in zip(rows.of(classes), p, strict=True)]
        return residuals if weight is None else [rows.of(weight) * r for r in residuals]

    solve_newton(Block(clusters, studies, logits, equation, what, penalty))
    return logits
