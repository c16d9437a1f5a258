"""The probabilities of the arms: p_h, and the centring probabilities p_r and p_s."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skmrt._messages import listing, warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Clusters, Rows
from skmrt.equations.dual import Value, clip, total
from skmrt.equations.regression import ArmFunction
from skmrt.exceptions import BoundedProbabilityWarning, ProbabilityWarning
from skmrt.formulas.terms import Terms
from skmrt.inputs.centring import ProbabilityColumns
from skmrt.inputs.treatment import fixed_probabilities
from skmrt.inputs.trial import Trial
from skmrt.nuisance.classifier import Task, fit_classifier, fit_formula, recalibrate
from skmrt.nuisance.columns import Columns, Recipe, formula_columns, within_studies
from skmrt.nuisance.crossfit import CrossFitter

SMALLEST = 0.01


@dataclass(frozen=True, eq=False)
class Probabilities:
    """Called on rows, gives the probability of every arm, the reference first."""

    function: ArmFunction
    recipe: Recipe | None = None  # None where nothing is estimated
    learners: Sequence[Any] = ()
    cross_fitted: bool = False

    def __call__(self, rows: Rows) -> Sequence[Value]:
        """Evaluate the probabilities."""
        return self.function(rows)


@stored("constant")
def _constant(p: Array, trial: Trial) -> Array:
    return p[:, None]


@stored("from columns")
def _from_columns(given: ProbabilityColumns, trial: Trial) -> Array:
    return given.read(trial)


def fit_centring(
    trial: Trial, clusters: Clusters, name: str, value: Any, studies: tuple[int, ...]
) -> Probabilities:
    """Read p_r or p_s, or fit it on these studies' rows if it is a formula."""
    if isinstance(value, ProbabilityColumns):
        by_row = value.read(trial)
        value.require_function_of_moderators(by_row, trial)
        return Probabilities(lambda rows: list(rows.of(by_row)), partial(_from_columns, value))
    if not isinstance(value, Terms):
        p = fixed_probabilities(name, value, trial.arms)
        return Probabilities(lambda rows: p.tolist(), partial(_constant, p))
    task = Task(trial, clusters, studies, trial.received[1:], name)
    fit = fit_formula(task, formula_columns(trial, value))
    return Probabilities(fit.probabilities, fit.recipe)


def known_propensity(trial: Trial) -> Probabilities:
    """Use p_h as given."""
    return Probabilities(lambda rows: list(rows.of(trial.p_h)))


@stored("by study or given")
def _by_study_or_given(by_study: Mapping[int, Array], trial: Trial) -> Array:
    p = trial.p_h.copy()
    for study, shares in by_study.items():
        p[:, trial.spans[study]] = shares[:, None]
    return p


def arm_shares(trial: Trial) -> Probabilities:
    """Use p_h where it is given, and elsewhere the arms' shares of each study's rows."""
    by_study = {s: trial.mean(trial.received, trial.spans[s]) for s in trial.unknown_p_h}
    p = _by_study_or_given(by_study, trial)
    return Probabilities(lambda rows: list(rows.of(p)), partial(_by_study_or_given, by_study))


def _bound(p: Sequence[Value], low: float) -> list[Value]:
    bounded = [clip(p_k, low, 1 - low) for p_k in p]
    scale = 1 / total(bounded)
    return [p_k * scale for p_k in bounded]


@stored("bounded")
def _bounded_recipe(recipe: Recipe, low: float, trial: Trial) -> Array:
    return np.array(_bound(list(recipe(trial)), low))


def fit_propensity(
    trial: Trial,
    clusters: Clusters,
    model: Any,
    controls: Columns,
    fitter: CrossFitter,
    groups: Sequence[tuple[int, ...]],
) -> Probabilities:
    """Estimate p_h in each group of the studies that lack it, with an intercept for each study."""
    fits = {
        group: _fit_together(trial, clusters, group, model, controls, fitter) for group in groups
    }
    of_study = {study: fit for group, fit in fits.items() for study in group}
    known = known_propensity(trial)
    return Probabilities(
        lambda rows: of_study.get(rows.study, known)(rows),
        within_studies({group: fit.recipe for group, fit in fits.items() if fit.recipe}),
        [learner for fit in fits.values() for learner in fit.learners],
        any(fit.cross_fitted for fit in fits.values()),
    )


def _fit_together(
    trial: Trial,
    clusters: Clusters,
    studies: tuple[int, ...],
    model: Any,
    controls: Columns,
    fitter: CrossFitter,
) -> Probabilities:
    task = Task(trial, clusters, studies, trial.received[1:], "propensity_model", trial.available)
    # The bound stays well below the share of the rarest arm, which may itself be under 1%.
    low = min(SMALLEST, min(trial.mean(trial.received, trial.spans[s]).min() for s in studies) / 10)
    if isinstance(model, Terms):
        columns = formula_columns(trial, model).with_indicators(
            trial, studies[model.has_intercept :]
        )
        fit = fit_formula(task, columns)
    else:
        learner_input = fitter.input_of(task.argument, controls.encoder, studies[1:])
        fit = fit_classifier(task, model, learner_input, fitter)
        fit = recalibrate(task, fit, controls.with_indicators(trial, studies[1:]), low)
    if fit.separated:
        warn(
            f"In propensity_model, {listing(fit.separated)} determines the treatment on some rows, "
            "so they were not randomized. A ridge penalty keeps the fit finite. Mark those rows as "
            "unavailable, or simplify the model.",
            ProbabilityWarning,
        )

    extreme = sum(
        np.count_nonzero(
            rows.of(trial.randomized) & (np.min(fit.probabilities(rows), axis=0) < low)
        )
        for rows in clusters.batches(studies)
    )
    if extreme:
        warn(
            f"propensity_model gave a probability within {low:.3g} of 0 or 1 on {extreme:,} rows, "
            "which were bounded there. Regularise the model, or mark rows that were not "
            "randomized as unavailable.",
            BoundedProbabilityWarning,
        )

    def p_h(rows: Rows) -> Sequence[Value]:
        return _bound(fit.probabilities(rows), low) if extreme else fit.probabilities(rows)

    bounded = partial(_bounded_recipe, fit.recipe, low)
    return Probabilities(p_h, bounded, fit.learners, fit.cross_fitted)
