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
from skmrt.formulas.terms import INTERCEPT
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import Columns, LearnerInput, Recipe
from skmrt.nuisance.crossfit import CrossFitter, FoldAverage
from skmrt.nuisance.learners import is_classifier, predict_event, predict_mean
from skmrt.nuisance.means import Mean, regress_in_arm
from skmrt.nuisance.predictor import Layout


@dataclass(frozen=True, eq=False)
class ArmMeans:
    """m(H, k) for every arm k, the reference first."""

    means: Sequence[RowFunction]
    recipe: Recipe  # m(H, A), for the arm received
    learners: dict[Any, list[Any]]


@dataclass(frozen=True, eq=False)
class Learned:
    """A learner's out-of-fold predictions for each arm, beside an intercept, and its clones."""

    predictions: Sequence[Columns]
    learners: dict[Any, list[Any]]


@stored("received")
def by_arm_received(recipes: Sequence[Recipe], trial: Trial) -> Array:
    """Predict on each row with the recipe of the arm that it received."""
    return (np.concatenate([recipe(trial) for recipe in recipes]) * trial.received).sum(axis=0)


@stored("with intercept")
def _with_intercept(recipe: Recipe, trial: Trial) -> Array:
    return np.concatenate([np.ones((1, len(trial.y))), recipe(trial)])


def learn_outcome(
    trial: Trial, learner: Any, learner_input: LearnerInput, fitter: CrossFitter
) -> Learned:
    """Cross-fit a learner within each arm, and predict for every row."""
    everyone = np.ones(len(trial.y), dtype=bool)
    predict = predict_event if is_classifier(learner) else predict_mean
    X, y = learner_input(trial), (trial.y > 0).astype(int) if predict is predict_event else trial.y
    predictions, learners = [], {}
    for k, arm in enumerate(trial.arms.labels):
        learners[arm], predicted = fitter.cross_fit(
            "outcome_model", learner, X, y, (trial.arm == k) & trial.seen, predict, everyone
        )
        design = orthonormalise(np.vstack([everyone, predicted]), [INTERCEPT, "outcome_model"])
        average = FoldAverage(learner_input, learners[arm], predict)
        predictions.append(Columns(design, partial(_with_intercept, average)))
    return Learned(predictions, learners)


def fit_outcome(
    trial: Trial,
    clusters: Clusters,
    learned: Learned | None,
    controls: Layout,
    observed: RowFunction,
    share: bool,
) -> ArmMeans:
    """Regress Y, within each arm, on the controls and the learner's out-of-fold prediction.

    The regression joins the stack. It keeps a poor learner from doing worse than no learner.
    `observed` weights it for missing outcomes. The studies may `share` the prediction's slope.
    """

    def regress(arm: int) -> Mean:
        layout = controls if learned is None else controls.join(learned.predictions[arm], share)

        def weight(rows: Rows) -> Value:
            return rows.of(trial.received[arm]) * observed(rows)

        return regress_in_arm(trial, clusters, layout, weight)

    means = [regress(arm) for arm in range(len(trial.arms.labels))]
    recipe = partial(by_arm_received, [mean.recipe for mean in means])
    return ArmMeans(means, recipe, {} if learned is None else learned.learners)
