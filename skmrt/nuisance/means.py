"""A linear regression that is fitted on one arm's rows, and predicts on every row.

An arm may lack a level of a control, which leaves some directions of the coefficients free. Left at
zero, they would make the predictions depend on the origin of y. So they are fitted to the other
arms' rows: where an arm has never been seen, it is predicted to make no difference.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmrt._typing import Array
from skmrt.equations.clusters import Clusters, Rows
from skmrt.equations.design import Design
from skmrt.equations.dual import Value
from skmrt.equations.regression import RowFunction, glm
from skmrt.equations.solve import solve_linear
from skmrt.equations.stack import Block
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import Recipe
from skmrt.nuisance.predictor import Layout, Predictor

_UNFELT = 1e-9  # sum of squares, per row, of a direction that changes no prediction


@dataclass(frozen=True, eq=False)
class Mean:
    """A fitted regression. Called on rows, it gives its predictions."""

    function: RowFunction
    recipe: Recipe
    learners: Sequence[Any] = ()

    def __call__(self, rows: Rows) -> Value:
        """Predict."""
        return self.function(rows)


def _free_directions(block: Block, n_rows: int) -> Array:
    """Return, as rows, the directions that the arm leaves free and that move some prediction."""
    null = block.inverse.null
    if not len(null):
        return null
    moves = (block.predictor_along(null, rows) for rows in block.clusters.batches(block.studies))
    values, vectors = np.linalg.eigh(sum(move @ move.T for move in moves))
    felt = values > _UNFELT * n_rows
    return (vectors[:, felt] * np.sqrt(n_rows / values[felt])).T @ null


def regress_in_arm(
    trial: Trial,
    clusters: Clusters,
    layout: Layout,
    weight: RowFunction,
    response: RowFunction | None = None,
) -> Mean:
    """Regress Y, or another `response`, with a weight that is zero outside the arm."""
    studies = range(len(trial.studies))
    mean = Predictor(layout, trial, studies)

    def error(rows: Rows) -> Value:
        return (rows.of(trial.y) if response is None else response(rows)) - mean(rows)

    def equation(rows: Rows) -> list[Value]:
        return mean.equations(rows, weight(rows) * error(rows))

    solve_linear(block := Block(clusters, studies, mean.unknowns, equation, "outcome_model"))
    mean.anchor(block, trial)
    free = _free_directions(block, len(trial.y))
    if not len(free):
        return Mean(mean, mean.fitted())

    columns = np.hstack([block.predictor_along(free, rows) for rows in clusters.batches(studies)])
    identity = np.eye(len(free))
    design = Design(columns, identity, identity, ("a level that the arm lacks",) * len(free))
    rest = glm(clusters, studies, design, error, lambda rows: rows.of(trial.seen), "outcome_model")
    # Fold the solution into the coefficients, for new rows. `rest` stays for its influence.
    block.theta, rest.theta = block.theta + rest.theta @ free, np.zeros(len(free))
    return Mean(lambda rows: mean(rows) + rest(rows), mean.fitted())
