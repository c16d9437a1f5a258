"""Class probabilities from a formula, a logistic pipeline, or any other classifier.

The first two are parametric and join the stack; the rest are cross-fitted.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import clone, config_context
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline

from skmrt._messages import columns_of
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Clusters, Rows
from skmrt.equations.design import Design, orthonormalise
from skmrt.equations.dual import Value, softmax
from skmrt.equations.regression import ArmFunction, logistic
from skmrt.equations.solve import NotConverged
from skmrt.equations.stack import Unknown
from skmrt.formulas.limits import check_width
from skmrt.formulas.terms import INTERCEPT
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import Columns, LearnerInput, Recipe
from skmrt.nuisance.crossfit import CrossFitter, FoldAverage
from skmrt.nuisance.learners import fit_learner, last_step, predict_classes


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
    fit = partial(
        logistic, task.clusters, task.studies, columns.design, task.classes, task.argument,
        weight=task.included,
    )  # fmt: skip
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


def is_stacked(learner: Any) -> bool:
    """Tell whether a learner ends in an unweighted logistic regression with no L1 penalty."""
    last = last_step(learner)
    if not isinstance(last, LogisticRegression) or hasattr(last, "Cs") or last.class_weight:
        return False
    penalty = getattr(last, "penalty", "deprecated")
    return penalty in ("l2", None) or (penalty != "l1" and not last.l1_ratio)


@stored("transformed")
def _transformed(learner_input: Callable[[Trial], pd.DataFrame], model: Any, trial: Trial) -> Array:
    """Return the columns that the last step of a fitted pipeline sees, intercept first."""
    X: Any = learner_input(trial)
    with config_context(enable_metadata_routing=False):
        while isinstance(model, Pipeline):
            for _, step in model.steps[:-1]:
                X = X if step in (None, "passthrough") else step.transform(X)
            model = model[-1]
    check_width(X.shape[1], "The pipeline's logistic regression")
    matrix = np.array(X.toarray() if sparse.issparse(X) else X, dtype=float).T
    ones = np.ones((int(model.fit_intercept), matrix.shape[1]))
    return np.ascontiguousarray(np.concatenate([ones, matrix]))


def _ridge(last: Any, design: Design, n_logits: int) -> tuple[Array | None, Array]:
    """Express scikit-learn's penalty |w|²/2C on the design's basis.

    Also returns the map from the basis to the raw coefficients of least penalty.
    """
    if getattr(last, "penalty", "l2") is None or last.C > 1e100:
        return None, design.to_raw
    loadings = design.loadings.copy()
    free = int(last.fit_intercept and last.solver != "liblinear")  # liblinear penalises intercepts
    scaling = last.intercept_scaling if last.fit_intercept and not free else 1
    loadings[:, 0] *= scaling
    to_raw = np.zeros_like(design.to_raw)
    to_raw[free:, free:] = np.linalg.pinv(loadings[free:, free:], rcond=1e-15)
    penalty = to_raw.T @ to_raw / last.C
    to_raw[0] *= scaling
    if free:
        to_raw[0] = np.eye(design.rank)[0] - loadings[0] @ to_raw
    # With three or more classes scikit-learn penalises one vector per class, and they sum to zero.
    between = np.eye(n_logits) - (1 / (n_logits + 1) if n_logits > 1 else 0)
    return np.kron(between, penalty), to_raw


def _fit_pipeline(
    task: Task, learner: Any, learner_input: LearnerInput, fitter: CrossFitter
) -> Classifier:
    """Fit the transformers on all rows, hold them fixed, and stack the penalised score."""
    X, y = learner_input(task.trial), task.labels()
    # Newton's method fits the last step, so scikit-learn's solver is told to stop at once.
    hasty = clone(learner)
    settings = {"solver": "lbfgs", "dual": False, "tol": 1e100, "max_iter": 1}
    last_step(hasty).set_params(**settings)
    model = fit_learner(hasty, *fitter.training(X, y, *fitter.ordered(X, y, task.rows())))
    last_step(model).set_params(**{name: getattr(last_step(learner), name) for name in settings})
    last, recipe = last_step(model), partial(_transformed, learner_input, model)
    raw = recipe(task.trial)
    names = [INTERCEPT] * last.fit_intercept + [f"feature {j}" for j in range(last.coef_.shape[1])]
    design = orthonormalise(raw, names)
    penalty, to_raw = _ridge(last, design, len(task.classes))
    fit = fit_formula(task, Columns(design, recipe), penalty, [model])

    # The model that the user inspects is the one that was used.
    coef = np.array([to_raw @ logit.theta for logit in fit.logits])
    if len(coef) > 1:
        coef = np.vstack([np.zeros(coef.shape[1]), coef])
        coef -= coef.mean(axis=0)
    last.coef_ = coef[:, int(last.fit_intercept) :]
    if last.fit_intercept:
        last.intercept_ = coef[:, 0]
    return fit


def fit_classifier(
    task: Task, learner: Any, learner_input: LearnerInput, fitter: CrossFitter
) -> Classifier:
    """Stack the learner if it is parametric, and cross-fit it if not."""
    if is_stacked(learner):
        return _fit_pipeline(task, learner, learner_input, fitter)
    models, predicted = fitter.cross_fit(
        task.argument, learner, learner_input(task.trial), task.labels(), task.rows(),
        predict_classes,
    )  # fmt: skip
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
