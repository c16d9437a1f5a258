"""A learner that ends in a logistic regression, as an equation that can be stacked.

The learner is fitted by scikit-learn, to full precision. Its penalty is then read off the fit, and
not off its parameters, whose names and meanings change between versions: at the solution of a ridge
logistic regression, the score is the ridge times the coefficients.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import clone, config_context
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.pipeline import Pipeline

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.design import Design
from skmrt.formulas.limits import check_width
from skmrt.inputs.trial import Trial
from skmrt.nuisance.crossfit import Training
from skmrt.nuisance.learners import fit_learner, last_step

_TOLERANCE = 1e-10  # on the mean score, for columns of size 1
_MOST_ITERATIONS = 1000
_ROUNDING = 1e-6  # relative; transformers may work in single precision
_WORST_CONDITION = 1e13  # of a Hessian that Cholesky's method is given


def looks_logistic(learner: Any) -> bool:
    """Tell whether a learner ends in an unweighted logistic regression with no L1 penalty."""
    last = last_step(learner)
    if not isinstance(last, LogisticRegression) or isinstance(last, LogisticRegressionCV):
        return False
    settings = last.get_params()
    penalty = settings.get("penalty", "unset")
    is_smooth = penalty in ("l2", None) or (penalty != "l1" and not settings.get("l1_ratio"))
    return is_smooth and not settings.get("class_weight")


def _ending_in(model: Any, last: Any) -> Any:
    """Put another step at the end of a pipeline, in place."""
    if not isinstance(model, Pipeline):
        return last
    name, inner = model.steps[-1]
    model.steps = [*model.steps[:-1], (name, _ending_in(inner, last))]
    return model


def _through_transformers(model: Any, X: Any) -> Any:
    with config_context(enable_metadata_routing=False):
        while isinstance(model, Pipeline):
            for _, step in model.steps[:-1]:
                X = X if step in (None, "passthrough") else step.transform(X)
            model = model[-1]
    return _dense(X)


def _dense(X: Any) -> Any:
    check_width(X.shape[1], "The pipeline's logistic regression")
    return X.toarray() if sparse.issparse(X) else X


def _as_columns(X: Any, has_intercept: bool) -> Array:
    matrix = np.array(X, dtype=float).T
    ones = np.ones((int(has_intercept), matrix.shape[1]))
    return np.ascontiguousarray(np.concatenate([ones, matrix]))


@stored("transformed")
def transformed(learner_input: Callable[[Trial], pd.DataFrame], model: Any, trial: Trial) -> Array:
    """Return the columns that the last step of a fitted pipeline sees, intercept first."""
    X = _through_transformers(model, learner_input(trial))
    # A study that the model does not serve may have gaps that its pipeline never met.
    return np.nan_to_num(_as_columns(X, last_step(model).fit_intercept), copy=False)


def _exact_settings(last: Any, columns: Array, n_classes: int) -> dict[str, Any]:
    """Choose a solver of the same problem that reaches its solution."""
    settings = {"tol": _tolerance(columns), "max_iter": _MOST_ITERATIONS}
    if last.solver == "liblinear" and n_classes == 2:  # it alone penalises the intercept
        return settings
    sizes = np.abs(np.linalg.eigvalsh(columns @ columns.T))
    # With three or more classes and no penalty, the Hessian is singular whatever the columns.
    is_regular = n_classes == 2 and sizes.max() < _WORST_CONDITION * sizes.min()
    return settings | {"solver": "newton-cholesky" if is_regular else "newton-cg"}


def _tolerance(columns: Array) -> float:
    return _TOLERANCE * max(float(np.abs(columns).mean(axis=1).max()), 1.0)


class _Recorder(DummyClassifier):
    """Stands in for a pipeline's last step, and keeps what it was to be trained on."""

    def fit(self, X: Any, y: Array, sample_weight: Array | None = None) -> Self:
        self.features_ = X
        return super().fit(X, y, sample_weight)


def fit_exactly(learner: Any, training: Training) -> tuple[Any, Array, Array] | None:
    """Fit a clone. Also return its probabilities, and the ridge on each of its columns.

    Returns None where the last step trains on other features than it predicts from. TargetEncoder
    does so because its `transform` holds each training row's own label.
    """
    X, y, groups, weight = training
    model = fit_learner(_ending_in(clone(learner), _Recorder()), X, y, groups, weight)
    last = clone(last_step(learner))
    features = _through_transformers(model, X.copy())
    if isinstance(features, pd.DataFrame):
        features = features.astype(float)
    else:
        features = np.asarray(features, dtype=float)
    trained_on = np.asarray(_dense(last_step(model).features_), dtype=float)
    if np.abs(trained_on - np.asarray(features)).max() > _ROUNDING * np.abs(trained_on).max():
        return None
    columns = _as_columns(features, last.fit_intercept)
    settings = _exact_settings(last, columns, len(np.unique(y)))
    users_settings = {name: last.get_params()[name] for name in settings}
    with config_context(enable_metadata_routing=False):
        last.set_params(**settings).fit(features, y, sample_weight=weight)
        probabilities = last.set_params(**users_settings).predict_proba(features).T

    residuals = (y == last.classes_[:, None]) - probabilities
    residuals = residuals[-len(last.coef_) :] * (1 if weight is None else weight)
    score = residuals @ columns.T
    coef = np.column_stack([last.intercept_, last.coef_]) if last.fit_intercept else last.coef_
    ridge = np.zeros(len(columns))
    first = int(last.fit_intercept)
    for part in (slice(first), slice(first, None)):
        if np.abs(score[:, part]).max(initial=0) > 10 * settings["tol"] * len(y):
            size = max(np.sum(coef[:, part] ** 2), np.finfo(float).tiny)
            ridge[part] = max(np.sum(score[:, part] * coef[:, part]) / size, 0)
    return _ending_in(model, last), probabilities, ridge


def penalty_on(design: Design, ridge: Array, n_logits: int, n_after: int = 0) -> Array | None:
    """Express a ridge on the raw columns on the design's basis, and none on `n_after` more."""
    if not ridge.any():
        return None
    # Where columns are collinear, the fit has the raw coefficients of least penalty.
    free = int(ridge[0] == 0)
    scaled = design.loadings[free:, free:] / np.sqrt(np.maximum(ridge[free:], 1e-300))
    root = np.linalg.pinv(scaled, rcond=1e-15)
    penalty = np.zeros((design.rank, design.rank))
    penalty[free:, free:] = root.T @ root
    # With three or more classes scikit-learn penalises one vector per class, and they sum to zero.
    between = np.eye(n_logits) - (1 / (n_logits + 1) if n_logits > 1 else 0)
    return np.kron(between, np.pad(penalty, (0, n_after)))
