"""Regression blocks that the nuisance models and the estimators are built from."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from skmrt._typing import Array
from skmrt.equations.clusters import Clusters, Rows
from skmrt.equations.design import Design
from skmrt.equations.dual import Value, exp, softmax
from skmrt.equations.solve import solve_linear, solve_newton
from skmrt.equations.stack import Block, Unknown
from skmrt.exceptions import EstimationError

RowFunction = Callable[[Rows], Value]
ArmFunction = Callable[[Rows], Sequence[Value]]  # one value for each arm
_THINNING, _ROUGH_ROWS = 23, 5000  # a prime, so that no cycle of times a day divides it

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


def _roughly(
    clusters: Clusters, some: Array, design: Design, classes: Array, weight: Array | None
) -> list[Array]:
    """Fit some of the rows, for a start that saves most of Newton's passes over all of them."""
    weights = [each[some] for each in (clusters.weight, weight) if each is not None]
    few = Clusters(
        np.array([len(some)]), np.zeros(1, int), np.prod(weights, 0) if weights else None
    )
    thinned = replace(design, columns=design.columns[:, some])
    ridge = 0.01 * np.eye(design.rank * len(classes))  # those rows may lack a level
    try:
        return [own.theta for own in logistic(few, [0], thinned, classes[:, some], "", ridge)]
    finally:
        few.release()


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
    elif len(some := clusters.every(_THINNING, studies)) > _ROUGH_ROWS:
        with suppress(EstimationError):
            starts = _roughly(clusters, some, design, classes, weight)
            for logit, start in zip(logits, starts, strict=True):
                logit.theta = start

    def equation(rows: Rows) -> list[Value]:
        p = softmax([logit(rows) for logit in logits], first=1)
        residuals = [observed - p_k for observed, p_k in zip(rows.of(classes), p, strict=True)]
        return residuals if weight is None else [rows.of(weight) * r for r in residuals]

    solve_newton(Block(clusters, studies, logits, equation, what, penalty))
    return logits
