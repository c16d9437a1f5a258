"""The mean outcome m in each arm, for the orthogonal equations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Clusters, Rows
from skmrt.equations.design import orthonormalise
from skmrt.equations.dual import Value
from skmrt.equations.regression import RowFunction
from skmrt.equations.solve import solve_linear
from skmrt.equations.stack import Block
from skmrt.formulas.terms import INTERCEPT
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import Columns, LearnerInput, Recipe
from skmrt.nuisance.crossfit import CrossFitter, FoldAverage
from skmrt.nuisance.learners import is_classifier, predict_event, predict_mean
from skmrt.nuisance.predictor import Layout, Predictor


@dataclass(frozen=True, eq=False)
class ArmMeans:
    """m(H, k) for every arm k, the reference first."""

    means: Sequence[RowFunction]
    recipe: Recipe  # m(H, A), for the arm received
    learners: dict[Any, list[Any]]


@stored("received")
def by_arm_received(recipes: Sequence[Recipe], trial: Trial) -> Array:
    """Predict on each row with the recipe of the arm that it received."""
    return (np.concatenate([recipe(trial) for recipe in recipes]) * trial.received).sum(axis=0)


@stored("with intercept")
def _with_intercept(recipe: Recipe, trial: Trial) -> Array:
    return np.concatenate([np.ones((1, len(trial.y))), recipe(trial)])


def _regress_in_arm(
    trial: Trial, clusters: Clusters, layout: Layout, arm: int, observed: RowFunction
) -> Predictor:
    studies = range(len(trial.studies))
    mean = Predictor(layout, trial, studies)

    def equation(rows: Rows) -> list[Value]:
        weight = rows.of(trial.received[arm]) * observed(rows)
        return mean.equations(rows, weight * (rows.of(trial.y) - mean(rows)))

    solve_linear(Block(clusters, studies, mean.unknowns, equation, "outcome_model"))
    return mean


def fit_outcome(
    trial: Trial,
    clusters: Clusters,
    learner: Any,
    learner_input: LearnerInput,
    controls: Layout,
    fitter: CrossFitter,
    observed: RowFunction,
    apart: bool,
) -> ArmMeans:
    """Regress Y, within each arm, on the controls and the learner's out-of-fold prediction.

    The regression joins the stack. It keeps a poor learner from doing worse than no learner.
    `observed` weights it for missing outcomes. With `apart`, the studies share no coefficient.
    """
    X = None if learner is None else learner_input(trial)
    everyone = np.ones(len(trial.y), dtype=bool)
    means, recipes, learners = [], [], {}
    predict = predict_event if is_classifier(learner) else predict_mean
    y = (trial.y > 0).astype(int) if predict is predict_event else trial.y
    for k, arm in enumerate(trial.arms.labels):
        layout = controls
        if X is not None:
            learners[arm], predicted = fitter.cross_fit(
                "outcome_model", learner, X, y, (trial.arm == k) & trial.seen, predict, everyone
            )
            design = orthonormalise(np.vstack([everyone, predicted]), [INTERCEPT, "outcome_model"])
            average = FoldAverage(learner_input, learners[arm], predict)
            prediction = Columns(design, partial(_with_intercept, average))
            layout = controls.join(prediction, share=not apart)
        means.append(_regress_in_arm(trial, clusters, layout, k, observed))
        recipes.append(means[-1].fitted())
    return ArmMeans(means, partial(by_arm_received, recipes), learners)
