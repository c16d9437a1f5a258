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
from skmrt.nuisance.columns import Columns, Recipe, formula_columns
from skmrt.nuisance.crossfit import CrossFitter, FoldAverage
from skmrt.nuisance.learners import predict_mean

AUTO = "auto"
_FLOOR_SHARE = 0.01  # v is floored at this quantile
_LEAST_SIZE = 1e-3  # of the mean: a log link cannot reach the zeros of a constant stratum


@dataclass(frozen=True, eq=False)
class Variance:
    """A fitted model of the residuals' size."""

    v: Array  # on the rows of the model's studies, scaled so that size²/v averages 1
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


def _automatic(trial: Trial, shared: Encoder, knot_rows: slice) -> Columns:
    """Give each factor of S its own columns, and a spline to each that is one column of numbers."""
    terms = shared.terms
    alone = [Term([factor]) for factor, about in terms.factors.items() if about.variables]
    main = formula_columns(trial, terms.having([CONSTANT, *alone]), shared)
    names, term_of, knots = list(main.encoder.names), main.encoder.term_of, []
    for j, column in enumerate(main.recipe(trial)):
        values, is_lone = column[knot_rows], term_of.count(term_of[j]) == 1
        if is_lone and ((values > values.min()) & (values < values.max())).any():
            knots.append((j, trial.quantile(column, 0.5, knot_rows), float(values.std())))
            names += [f"spline({names[j]})[{k}]" for k in (1, 2)]
    recipe = partial(_additive, main.recipe, knots)
    return Columns(orthonormalise(recipe(trial), names), recipe)


@stored("log prediction")
def _log_prediction(recipe: Recipe, low: float, trial: Trial) -> Array:
    return np.vstack([np.ones(len(trial.y)), np.log(np.maximum(recipe(trial), low))])


@stored("floored size")
def _floored(log_size: Recipe, low: float, high: float, trial: Trial) -> Array:
    return np.clip(exp(log_size(trial)[0]), low, high)


def variance_columns(trial: Trial, model: Any, shared: Encoder, knot_rows: slice) -> Columns | None:
    """Return the columns of a formula or of "auto", and None for a learner."""
    if isinstance(model, Terms):
        return formula_columns(trial, model.having([CONSTANT]) | model, shared)
    return _automatic(trial, shared, knot_rows) if isinstance(model, str) else None


@dataclass(frozen=True, eq=False)
class VarianceModel:
    """Regresses sizes on S and the study by a Gamma GLM with a log link, in neighbouring studies.

    A user's regressor is cross-fitted, and its log prediction becomes the GLM's one column. So a
    learner that only follows noise is shrunk to a constant.
    """

    trial: Trial
    clusters: Clusters
    studies: tuple[int, ...]
    columns: Columns | None
    learner: Any
    shared: Encoder
    fitter: CrossFitter

    @property
    def span(self) -> slice:
        """The studies' rows."""
        spans = self.trial.spans
        return slice(spans[self.studies[0]].start, spans[self.studies[-1]].stop)

    def _learned(self, size: Array, mean: float) -> tuple[Columns, list[Any]]:
        trial, rows = self.trial, self.trial.in_studies(self.studies)
        learner_input = self.fitter.input_of("variance_model", self.shared, self.studies[1:])
        X, train = learner_input(trial), rows & trial.seen
        models, predicted = self.fitter.cross_fit(
            "variance_model", self.learner, X, size, train, predict_mean, wanted=rows
        )
        # A regressor may predict sizes near or below zero, whose logarithms would rule the fit.
        low = max(
            trial.quantile(predicted[0], _FLOOR_SHARE, self.span),
            trial.quantile(size, 0.1, self.span),
            mean / 100,
        )
        raw = _log_prediction(lambda _: predicted, low, trial)
        recipe = partial(_log_prediction, FoldAverage(learner_input, models, predict_mean), low)
        return Columns(orthonormalise(raw, [INTERCEPT, "variance_model"]), recipe), models

    def fit(self, size: Array, earlier: Variance | None = None) -> Variance:
        """Fit on the rows whose outcome is observed, starting from an earlier fit."""
        trial, span = self.trial, self.span
        seen = trial.seen & trial.in_studies(self.studies)
        mean = float(trial.mean(size, seen)) or 1.0
        size = np.where(seen, np.maximum(size, _LEAST_SIZE * mean), mean)
        columns, models = (
            self._learned(size, mean) if self.columns is None else (self.columns, None)
        )
        columns = columns.with_indicators(trial, self.studies[1:])
        log_size = Unknown(columns.design)
        if earlier is not None and models is None:
            log_size.theta = earlier.coef

        def equation(rows: Rows) -> list[Value]:
            residual = rows.of(size) / mean * exp(-log_size(rows)) - 1
            return [residual if trial.observed is None else residual * rows.of(trial.observed)]

        solve_newton(Block(self.clusters, self.studies, [log_size], equation, "variance_model"))
        fitted = mean * exp(log_size.theta @ columns.design.columns)
        low, high = trial.quantile(fitted, _FLOOR_SHARE, span), float(fitted[span].max())
        v = np.clip(fitted, low, high) ** 2
        linear = columns.fitted([log_size])
        linear.coef[0, 0] += np.log(mean)
        model = models or pd.Series(linear.coef[0], columns.design.names)[columns.design.kept]
        recipe = partial(_floored, linear, low, high)
        return Variance(v[span] * trial.mean(size**2 / v, seen), recipe, model, log_size.theta)
