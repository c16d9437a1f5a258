"""v, the variance of a row's pseudo-outcome given S and the study."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Clusters, Rows
from skmrt.equations.design import orthonormalise
from skmrt.equations.dual import Value, exp
from skmrt.equations.solve import solve_newton
from skmrt.equations.stack import Block, Unknown
from skmrt.formulas.encoding import Encoder
from skmrt.formulas.terms import CONSTANT, INTERCEPT, Terms
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import Columns, LearnerInput, Recipe, formula_columns
from skmrt.nuisance.crossfit import CrossFitter, FoldAverage
from skmrt.nuisance.learners import predict_mean

AUTO = "auto"
_FLOOR_SHARE = 0.01  # v is floored at this quantile
_LEAST_SIZE = 1e-3  # of the mean: a log link cannot reach the zeros of a constant stratum


@dataclass(frozen=True, eq=False)
class Variance:
    """A fitted model of the residuals' size."""

    v: Array  # scaled so that size²/v averages 1
    recipe: Recipe  # the expected size
    model: Any  # for the user: coefficients on the log scale, or the fitted regressors
    coef: Array


@stored("additive splines")
def _additive(recipe: Recipe, knots: Sequence[tuple[int, float, float]], trial: Trial) -> Array:
    """Complete some columns to quadratic splines with one knot."""
    columns = recipe(trial)
    curves = np.empty((len(knots), 2, columns.shape[1]))
    for curve, (j, knot, scale) in zip(curves, knots, strict=True):
        centred = (columns[j] - knot) / scale
        curve[0] = centred**2
        curve[1] = curve[0] * (centred > 0)
    return np.concatenate([columns, curves.reshape(-1, columns.shape[1])])


def _automatic(trial: Trial, shared: Encoder) -> Columns:
    """Give each factor of S its own columns, and a spline to each that is one column of numbers."""
    terms = shared.terms
    alone = [Term([factor]) for factor, about in terms.factors.items() if about.variables]
    main = formula_columns(trial, terms.having([CONSTANT, *alone]), shared)
    names, term_of, knots = list(main.encoder.names), main.encoder.term_of, []
    for j, values in enumerate(main.recipe(trial)):
        is_lone = term_of.count(term_of[j]) == 1
        if is_lone and ((values > values.min()) & (values < values.max())).any():
            knots.append((j, trial.quantile(values, 0.5), float(values.std())))
            names += [f"spline({names[j]})[{k}]" for k in (1, 2)]
    recipe = partial(_additive, main.recipe, knots)
    return Columns(orthonormalise(recipe(trial), names), recipe)


@stored("log prediction")
def _log_prediction(recipe: Recipe, low: float, trial: Trial) -> Array:
    return np.vstack([np.ones(len(trial.y)), np.log(np.maximum(recipe(trial), low))])


@stored("floored size")
def _floored(log_size: Recipe, low: float, high: float, trial: Trial) -> Array:
    return np.clip(exp(log_size(trial)[0]), low, high)


class VarianceModel:
    """Regresses sizes on S and the study by a Gamma GLM with a log link.

    A user's regressor is cross-fitted, and its log prediction becomes the GLM's one column. So a
    learner that only follows noise is shrunk to a constant.
    """

    def __init__(
        self, trial: Trial, clusters: Clusters, model: Any, shared: Encoder, fitter: CrossFitter
    ) -> None:
        self._trial, self._clusters, self._fitter = trial, clusters, fitter
        self._studies = tuple(range(len(trial.studies)))
        self._learner, self._input = None, LearnerInput(shared, self._studies[1:])
        if isinstance(model, Terms):
            columns = formula_columns(trial, model.having([CONSTANT]) | model, shared)
        elif isinstance(model, str):
            columns = _automatic(trial, shared)
        else:
            self._learner = model
            return
        self._columns = columns.with_indicators(trial, self._studies[1:])

    def _learned(self, size: Array, mean: float) -> tuple[Columns, list[Any]]:
        trial = self._trial
        models, predicted = self._fitter.cross_fit(
            "variance_model", self._learner, self._input(trial), size, trial.seen, predict_mean,
            np.ones(len(size), dtype=bool),
        )  # fmt: skip
        # A regressor may predict sizes near or below zero, whose logarithms would rule the fit.
        low = max(trial.quantile(predicted[0], _FLOOR_SHARE), trial.quantile(size, 0.1), mean / 100)
        raw = _log_prediction(lambda _: predicted, low, trial)
        recipe = partial(_log_prediction, FoldAverage(self._input, models, predict_mean), low)
        columns = Columns(orthonormalise(raw, [INTERCEPT, "variance_model"]), recipe)
        return columns.with_indicators(trial, self._studies[1:]), models

    def fit(self, size: Array, earlier: Variance | None = None) -> Variance:
        """Fit on the rows whose outcome is observed, starting from an earlier fit."""
        trial = self._trial
        mean = float(trial.mean(size, trial.seen)) or 1.0
        size = np.where(trial.seen, np.maximum(size, _LEAST_SIZE * mean), mean)
        columns, models = (
            (self._columns, None) if self._learner is None else self._learned(size, mean)
        )
        log_size = Unknown(columns.design)
        if earlier is not None and models is None:
            log_size.theta = earlier.coef

        def equation(rows: Rows) -> list[Value]:
            residual = rows.of(size) / mean * exp(-log_size(rows)) - 1
            return [residual if trial.observed is None else residual * rows.of(trial.observed)]

        solve_newton(Block(self._clusters, self._studies, [log_size], equation, "variance_model"))
        fitted = mean * exp(log_size.theta @ columns.design.columns)
        low = trial.quantile(fitted, _FLOOR_SHARE)
        v = np.maximum(fitted, low) ** 2
        linear = columns.fitted([log_size])
        linear.coef[0, 0] += np.log(mean)
        model = models or pd.Series(linear.coef[0], columns.design.names)[columns.design.kept]
        recipe = partial(_floored, linear, low, float(fitted.max()))
        return Variance(v * trial.mean(size**2 / v, trial.seen), recipe, model, log_size.theta)
