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
from skmrt.nuisance.columns import Columns, Recipe, formula_columns, within_studies
from skmrt.nuisance.crossfit import CrossFitter

SMALLEST = 0.01
_ROWS_PER_SLOPE = 5  # missing ones, below which a study's own slopes get a ridge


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
    """Model π within each study, since each loses outcomes for its own reasons.

    It is 1 where nothing is missing.
    """
    studies = np.unique(trial.study[~trial.seen]).tolist()
    fits = {s: _fit_in_study(trial, clusters, (s,), model, controls, fitter) for s in studies}
    return Missingness(
        lambda rows: fits[rows.study].weight(rows) if rows.study in fits else 1.0,
        within_studies({(study,): fit.recipe for study, fit in fits.items()}),
        [learner for fit in fits.values() for learner in fit.learners],
        any(fit.cross_fitted for fit in fits.values()),
    )


def _fit_in_study(
    trial: Trial,
    clusters: Clusters,
    studies: tuple[int],
    model: Any,
    controls: Columns,
    fitter: CrossFitter,
) -> Missingness:
    """Fit one study's model, with a term for each arm that misses outcomes."""
    lost = ~trial.seen & trial.in_studies(studies)
    arms = tuple(np.unique(trial.arm[lost]).tolist())
    at_risk, observed = _at_risk(studies, arms, trial), trial.seen.astype(float)
    task = Task(trial, clusters, studies, observed[None], "missingness_model", at_risk)
    columns = formula_columns(trial, model) if isinstance(model, Terms) else controls
    has_intercept = columns.encoder.terms.has_intercept
    linear = columns.with_indicators(trial, () if has_intercept else studies, arms[1:])
    n_lost = np.count_nonzero(lost) if trial.weight is None else trial.weight[lost].sum()
    if len(trial.studies) > 1 and n_lost < _ROWS_PER_SLOPE * (linear.design.rank - 1):
        # So few rows cannot train a learner, and could give the slopes any size.
        ridge = np.diag(np.arange(linear.design.rank) >= has_intercept).astype(float)
        fit = fit_formula(task, linear, ridge)
    elif model is None or isinstance(model, Terms):
        fit = fit_formula(task, linear)
    else:
        learner_input = fitter.input_of(task.argument, controls.encoder, arms=arms[1:])
        fit = fit_classifier(task, model, learner_input, fitter)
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
    elif fit.separated and _has_hidden_stratum(trial, columns, studies):
        warn(
            f"In missingness_model, {listing(fit.separated)} marks rows with no observed outcome, "
            "which no weight can stand in for. A ridge penalty keeps the fit finite. Merge those "
            "levels, or mark the rows as unavailable.",
            BoundedProbabilityWarning,
        )

    def weight(rows: Rows) -> Value:
        inverse = 1 / clip(fit.probabilities(rows)[1], SMALLEST, 1)
        return rows.of(observed) * (1 + rows.of(at_risk) * (inverse - 1))

    return Missingness(
        weight, partial(_observed, fit.recipe, studies, arms), fit.learners, fit.cross_fitted
    )


def _has_hidden_stratum(trial: Trial, columns: Columns, studies: Sequence[int]) -> bool:
    """Tell whether these studies' observed rows leave some direction of their columns empty."""

    def rank(rows: Array) -> int:
        z = columns.design.columns[:, rows]
        return int(np.linalg.matrix_rank(z @ z.T / z.shape[1], 1e-9))

    own = trial.in_studies(studies)
    return rank(own & trial.seen) < rank(own)
