"""Class probabilities from a formula, a logistic pipeline, or any other classifier.

The first two are parametric and join the stack; the rest are cross-fitted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skmrt._messages import columns_of
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Clusters, Rows
from skmrt.equations.design import orthonormalise
from skmrt.equations.dual import Value, softmax
from skmrt.equations.regression import ArmFunction, logistic
from skmrt.equations.solve import NotConverged
from skmrt.equations.stack import Unknown
from skmrt.formulas.terms import INTERCEPT
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import Columns, LearnerInput, Recipe
from skmrt.nuisance.crossfit import CrossFitter, FoldAverage
from skmrt.nuisance.learners import last_step, predict_classes
from skmrt.nuisance.logistic import fit_exactly, looks_logistic, penalty_on, transformed

_SAME_PROBABILITY = 1e-4


@dataclass(frozen=True, eq=False)
class Task:
    """Classes to tell apart on the rows of some studies; class 0 is the reference."""

    trial: Trial
    clusters: Clusters
    studies: tuple[int, ...]
    classes: Array  # indicators of the other classes, as (classes, rows)
    argument: str
    included: Array | None = None  # rows, where some of those studies' rows are left out

    def rows(self) -> Array:
        """Mark the rows to learn from."""
        rows = self.trial.in_studies(self.studies)
        return rows if self.included is None else rows & self.included

    def labels(self) -> Array:
        """Return the class of each row."""
        return (np.arange(1, len(self.classes) + 1) @ self.classes).astype(int)


@dataclass(frozen=True, eq=False)
class Classifier:
    """Fitted probabilities of every class, the reference first."""

    probabilities: ArmFunction
    recipe: Recipe
    logits: Sequence[Unknown] = ()  # empty when cross-fitted
    learners: Sequence[Any] = ()
    separated: tuple[str, ...] = ()  # the columns that separate the classes, if any do
    predicted: Array | None = None  # by a cross-fitted learner, as (classes, rows)

    @property
    def cross_fitted(self) -> bool:
        """Whether the probabilities rest on a learner that is outside the stack."""
        return self.predicted is not None


@stored("softmax")
def _softmax_of(logits: Recipe, trial: Trial) -> Array:
    return np.array(softmax(list(logits(trial))))


def fit_formula(
    task: Task, columns: Columns, penalty: Array | None = None, learners: Sequence[Any] = ()
) -> Classifier:
    """Stack a logistic regression."""

    def fit(penalty: Array | None) -> list[Unknown]:
        clusters, design, rows = task.clusters, columns.design, task.included
        return logistic(clusters, task.studies, design, task.classes, task.argument, penalty, rows)

    separated: tuple[str, ...] = ()
    try:
        logits = fit(penalty)
    except NotConverged as error:
        # The likelihood has no maximum. A unit ridge on the standardised design gives it one.
        separated = columns_of(error)
        ridge = np.eye(columns.design.rank * len(task.classes))
        logits = fit(ridge if penalty is None else ridge + penalty)

    def probabilities(rows: Rows) -> list[Value]:
        return softmax([logit(rows) for logit in logits])

    recipe = partial(_softmax_of, columns.fitted(logits))
    return Classifier(probabilities, recipe, logits, learners, separated)


def _with_lost_indicators(task: Task, columns: Columns, given: LearnerInput) -> Columns:
    """Put back each indicator of a study or an arm that a pipeline's transformers lost.

    A ColumnTransformer drops what it does not name, and users do not know of these columns.
    """
    if not (given.studies or given.arms):
        return columns
    trial, rows = task.trial, task.rows()
    features = columns.design.columns[:, rows].T

    def is_lost(marked: Array) -> bool:
        fitted = features @ np.linalg.lstsq(features, marked[rows].astype(float), rcond=None)[0]
        return bool(np.abs(marked[rows] - fitted).max() > _SAME_PROBABILITY)

    studies = [study for study in given.studies if is_lost(trial.study == study)]
    arms = [arm for arm in given.arms if is_lost(trial.arm == arm)]
    return columns.with_indicators(trial, studies, arms)


def _stack_learner(
    task: Task, learner: Any, learner_input: LearnerInput, fitter: CrossFitter
) -> Classifier | None:
    """Hold a fitted pipeline's transformers fixed, and stack its penalised score.

    Returns None if the stacked equation does not give the learner's own probabilities.
    """
    X, y = learner_input(task.trial), task.labels()
    rows, groups = fitter.ordered(X, y, task.rows())
    if (exact := fit_exactly(learner, fitter.training(X, y, rows, groups))) is None:
        return None
    model, theirs, ridge = exact
    recipe = partial(transformed, learner_input, model)
    raw, has_intercept = recipe(task.trial), last_step(model).fit_intercept
    names = [f"feature {j}" for j in range(len(raw) - has_intercept)]
    if has_intercept:
        names.insert(0, INTERCEPT)
    design = orthonormalise(raw, names)
    penalty = penalty_on(design, ridge, len(task.classes))
    fit = fit_formula(task, Columns(design, recipe), penalty, [model])
    ours = softmax([logit.theta @ design.columns[:, rows] for logit in fit.logits])
    if not fit.separated and np.abs(ours - theirs).max() >= _SAME_PROBABILITY:
        return None
    columns = _with_lost_indicators(task, Columns(design, recipe), learner_input)
    if not (n_lost := columns.design.rank - design.rank):
        return fit
    penalty = penalty_on(design, ridge, len(task.classes), n_lost)
    return fit_formula(task, columns, penalty, [model])


def fit_classifier(
    task: Task, learner: Any, learner_input: LearnerInput, fitter: CrossFitter
) -> Classifier:
    """Stack the learner if it is parametric, and cross-fit it if not."""
    stacked = looks_logistic(learner) and _stack_learner(task, learner, learner_input, fitter)
    if stacked:
        return stacked
    X, y, rows = learner_input(task.trial), task.labels(), task.rows()
    models, predicted = fitter.cross_fit(task.argument, learner, X, y, rows, predict_classes)
    recipe = FoldAverage(learner_input, models, predict_classes)
    return Classifier(
        lambda rows: list(rows.of(predicted)), recipe, learners=models, predicted=predicted
    )


def recalibrate(task: Task, fit: Classifier, columns: Columns, floor: float) -> Classifier:
    """Stack a logistic regression on `columns` and a cross-fitted learner's logits.

    A learner's probabilities are often too flat or shifted, and that error would go straight into
    the estimate. The recipe stays the learner's own, which is what a search should judge.
    """
    if fit.predicted is None:
        return fit
    logs = np.log(np.maximum(fit.predicted, floor))
    raw = np.vstack([np.ones(logs.shape[1]), logs[1:] - logs[0]])
    design = orthonormalise(raw, [INTERCEPT, *["the learner's logit"] * (len(raw) - 1)])
    stacked = fit_formula(task, Columns(columns.design.join(design), columns.recipe))
    return replace(stacked, recipe=fit.recipe, learners=fit.learners, predicted=fit.predicted)
