"""π, the probability that an outcome is observed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skmrt._messages import listing, warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Clusters, Rows
from skmrt.equations.dual import Value, clip
from skmrt.equations.regression import RowFunction
from skmrt.exceptions import BoundedProbabilityWarning
from skmrt.formulas.terms import Terms
from skmrt.inputs.trial import Trial
from skmrt.nuisance.classifier import Task, fit_classifier, fit_formula, recalibrate
from skmrt.nuisance.columns import Columns, LearnerInput, Recipe, formula_columns
from skmrt.nuisance.crossfit import CrossFitter

SMALLEST = 0.01


@dataclass(frozen=True, eq=False)
class Missingness:
    """The weights O/π."""

    weight: RowFunction
    recipe: Recipe  # the probabilities of missing and of observed
    learners: Sequence[Any]
    cross_fitted: bool


def _at_risk(studies: Sequence[int], arms: Sequence[int], trial: Trial) -> Array:
    return trial.in_studies(studies) & np.isin(trial.arm, arms)


@stored("observed")
def _observed(recipe: Recipe, studies: Sequence[int], arms: Sequence[int], trial: Trial) -> Array:
    p = np.where(_at_risk(studies, arms, trial), recipe(trial)[1], 1).clip(SMALLEST, 1 - 1e-4)
    return np.array([1 - p, p])


def fit_missingness(
    trial: Trial, clusters: Clusters, model: Any, controls: Columns, fitter: CrossFitter
) -> Missingness:
    """Model π, with a term for each study and arm. It is 1 in those that miss nothing."""
    studies, arms = (tuple(np.unique(x[~trial.seen]).tolist()) for x in (trial.study, trial.arm))
    at_risk, observed = _at_risk(studies, arms, trial), trial.seen.astype(float)
    task = Task(trial, clusters, studies, observed[None], "missingness_model", at_risk)
    columns = formula_columns(trial, model) if isinstance(model, Terms) else controls
    linear = columns.with_indicators(
        trial, studies[columns.encoder.terms.has_intercept :], arms[1:]
    )
    if model is None or isinstance(model, Terms):
        fit = fit_formula(task, linear)
    else:
        fit = fit_classifier(
            task, model, LearnerInput(controls.encoder, studies[1:], arms[1:]), fitter
        )
        fit = recalibrate(task, fit, linear, SMALLEST)

    p = clusters.collect(lambda rows: fit.probabilities(rows)[1], studies)[
        at_risk[trial.in_studies(studies)]
    ]
    if tiny := np.count_nonzero(p < SMALLEST):
        warn(
            f"missingness_model gave a probability of being observed below {SMALLEST} on {tiny:,} "
            "rows, which were bounded there. Such rows have almost no observed counterpart, so the "
            "estimate may be biased: simplify the model, or mark them as unavailable.",
            BoundedProbabilityWarning,
        )
    elif fit.separated and _has_hidden_stratum(trial, columns):
        warn(
            f"In missingness_model, {listing(fit.separated)} marks rows with no observed outcome, "
            "which no weight can stand in for. A ridge penalty keeps the fit finite. Merge those "
            "levels, or mark the rows as unavailable.",
            BoundedProbabilityWarning,
        )

    def weight(rows: Rows) -> Value:
        if rows.study not in studies:
            return 1.0
        inverse = 1 / clip(fit.probabilities(rows)[1], SMALLEST, 1)
        return rows.of(observed) * (1 + rows.of(at_risk) * (inverse - 1))

    return Missingness(
        weight, partial(_observed, fit.recipe, studies, arms), fit.learners, fit.cross_fitted
    )


def _has_hidden_stratum(trial: Trial, columns: Columns) -> bool:
    """Tell whether the observed rows leave some direction of the columns empty."""
    z = columns.design.columns[:, trial.seen]
    return bool(np.linalg.matrix_rank(z @ z.T / z.shape[1], 1e-9) < len(z))
