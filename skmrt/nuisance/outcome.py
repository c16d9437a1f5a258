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
from skmrt.equations.regression import RowFunction, glm
from skmrt.equations.stack import Unknown
from skmrt.formulas.terms import INTERCEPT
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import Columns, LearnerInput, Recipe
from skmrt.nuisance.crossfit import CrossFitter, FoldAverage
from skmrt.nuisance.learners import is_classifier, predict_event, predict_mean


@dataclass(frozen=True, eq=False)
class ArmMeans:
    """m(H, k) for every arm k, the reference first."""

    means: Sequence[Unknown]
    recipe: Recipe  # m(H, A), for the arm received
    learners: dict[Any, list[Any]]


@stored("received")
def _received(recipes: Sequence[Recipe], trial: Trial) -> Array:
    return (np.concatenate([recipe(trial) for recipe in recipes]) * trial.received).sum(axis=0)


@stored("with intercept")
def _with_intercept(recipe: Recipe, trial: Trial) -> Array:
    return np.concatenate([np.ones((1, len(trial.y))), recipe(trial)])


def _take(values: Array, rows: Rows) -> Array:
    return rows.of(values)


def _in_arm(received: Array, observed: RowFunction, rows: Rows) -> Value:
    return rows.of(received) * observed(rows)


def fit_outcome(
    trial: Trial,
    clusters: Clusters,
    learner: Any,
    learner_input: LearnerInput,
    controls: Columns,
    fitter: CrossFitter,
    observed: RowFunction,
) -> ArmMeans:
    """Regress Y, within each arm, on the controls and the learner's out-of-fold prediction.

    The regression joins the stack. It keeps a poor learner from doing worse than no learner.
    `observed` weights it for missing outcomes.
    """
    X = None if learner is None else learner_input(trial)
    everyone = np.ones(len(trial.y), dtype=bool)
    means, recipes, learners = [], [], {}
    predict = predict_event if is_classifier(learner) else predict_mean
    y = trial.y.astype(int) if predict is predict_event else trial.y
    for k, arm in enumerate(trial.arms.labels):
        columns = controls
        if X is not None:
            learners[arm], predicted = fitter.cross_fit(
                "outcome_model", learner, X, y, (trial.arm == k) & trial.seen, predict, everyone
            )
            design = orthonormalise(np.vstack([everyone, predicted]), [INTERCEPT, "outcome_model"])
            average = FoldAverage(learner_input, learners[arm], predict)
            columns = controls.join(Columns(design, partial(_with_intercept, average)))
        mean = glm(
            clusters, range(len(trial.studies)), columns.design,
            response=partial(_take, trial.y), weight=partial(_in_arm, trial.received[k], observed),
            what="outcome_model",
        )  # fmt: skip
        means.append(mean)
        recipes.append(columns.fitted([mean]))
    return ArmMeans(means, partial(_received, recipes), learners)
