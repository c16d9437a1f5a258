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
from skmrt.equations.regression import glm
from skmrt.equations.stack import Unknown
from skmrt.inputs.terms import INTERCEPT
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import Columns, LearnerInput, Recipe
from skmrt.nuisance.crossfit import CrossFitter, FoldAverage, predict_mean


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


def fit_outcome(
    trial: Trial,
    clusters: Clusters,
    learner: Any,
    learner_input: LearnerInput,
    controls: Columns,
    fitter: CrossFitter,
) -> ArmMeans:
    """Regress Y, within each arm, on the controls and the learner's out-of-fold prediction.

    The regression joins the stack. It keeps a poor learner from doing worse than no learner.
    """
    X = None if learner is None else learner_input(trial)
    everyone = np.ones(len(trial.y), dtype=bool)
    means, recipes, learners = [], [], {}
    for k, arm in enumerate(trial.arms.labels):
        columns = controls
        if X is not None:
            learners[arm], predicted = fitter.cross_fit(
                "outcome_model", learner, X, trial.y, trial.arm == k, predict_mean, everyone
            )
            design = orthonormalise(np.vstack([everyone, predicted]), [INTERCEPT, "outcome_model"])
            average = FoldAverage(learner_input, learners[arm], predict_mean)
            columns = controls.join(Columns(design, partial(_with_intercept, average)))
        mean = glm(
            clusters, range(len(trial.studies)), columns.design,
            response=partial(_take, trial.y), weight=partial(_take, trial.received[k]),
            what="outcome_model",
        )  # fmt: skip
        means.append(mean)
        recipes.append(columns.fitted([mean]))
    return ArmMeans(means, partial(_received, recipes), learners)
