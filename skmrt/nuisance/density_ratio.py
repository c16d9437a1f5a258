"""The tilt: the odds that a row with these moderators is internal rather than external."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skmrt._messages import about_columns, listing, warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Clusters, Rows
from skmrt.equations.dual import Value, exp
from skmrt.equations.regression import RowFunction
from skmrt.exceptions import BoundedProbabilityWarning, OverlapWarning
from skmrt.formulas.encoding import Encoder
from skmrt.formulas.terms import Terms
from skmrt.inputs.codings import other_labels
from skmrt.inputs.trial import Trial
from skmrt.nuisance.classifier import Task, fit_classifier, fit_formula
from skmrt.nuisance.columns import Columns, Recipe, strata
from skmrt.nuisance.crossfit import CrossFitter

RATIO_BOUNDS = (0.001, 100.0)  # on a cross-fitted density ratio
LEAST_EFFECTIVE_SHARE = 0.05  # of the external rows
MOST_UNMATCHED_SHARE = 0.1  # of internal rows, with a density ratio above the upper bound


@dataclass(frozen=True, eq=False)
class Tilt:
    """The weights of one external study's rows."""

    odds: RowFunction
    recipe: Recipe  # the probabilities of external and of internal
    learners: Sequence[Any]
    cross_fitted: bool
    weights: Array
    poor_overlap: bool
    size: float  # effective


def effective_size(weights: Array, repeats: Array | None = None) -> float:
    """Return Kish's effective sample size; `repeats` are sample weights."""
    total = weights if repeats is None else weights * repeats
    return float(total.sum() ** 2 / (total @ weights))


def _common_support(trial: Trial, study: int, terms: Terms, inherit: Encoder) -> Array | None:
    """Refuse a level that only the internal study has; mark rows whose levels it does have."""
    supported = None
    for name, (codes, levels, column) in strata(trial, terms, inherit).items():
        inside, outside = (
            np.bincount(codes[trial.spans[s]], minlength=len(levels)) > 0 for s in (0, study)
        )
        label = trial.studies[study]
        ours, theirs, lacking, surplus = (
            [levels[j] for j in np.flatnonzero(marked)]
            for marked in (inside, outside, inside & ~outside, outside & ~inside)
        )
        name = name[0].upper() + name[1:]
        if lacking:
            fix = "Merge levels, remove the column from shared_moderators, or use PWCLS."
            if surplus:
                fix = other_labels("It", (trial.studies[0], ours), (label, theirs))
                fix += " If not, merge levels or remove the column from shared_moderators."
            error = ValueError(
                f"{name} has the level {listing(lacking)} in the internal study but not in study "
                f"{label!r}, so no weighting can make that study resemble the internal one. {fix}"
            )
            raise about_columns(error, [column] if column else [])
        if surplus:
            supported = inside[codes] if supported is None else supported & inside[codes]
            left = np.count_nonzero(supported[trial.spans[study]])
            warn(
                f"{name} has the level {listing(surplus)} in study {label!r} "
                "but not in the internal study. That separates the studies, so the tilt gives "
                f"those rows no weight, and its effective sample size is at most {left:,} rows.",
                OverlapWarning,
            )
    return supported


@stored("clipped")
def _clipped(recipe: Recipe, low: float, high: float, trial: Trial) -> Array:
    p = np.clip(recipe(trial)[1], low, high)
    return np.array([1 - p, p])


def fit_tilt(
    trial: Trial,
    clusters: Clusters,
    study: int,
    shared: Terms,
    columns: Columns,
    learner: Any,
    fitter: CrossFitter,
    advice: str,
) -> Tilt:
    """Tell the internal rows from one external study's, by `learner` or else on `columns`.

    `advice` is for poor overlap.
    """
    supported = _common_support(trial, study, shared, columns.encoder)
    inside, outside = trial.spans[0], trial.spans[study]
    internal = np.zeros((1, len(trial.y)))
    internal[0, inside] = 1
    task = Task(trial, clusters, (0, study), internal, "density_ratio_model", supported)
    if learner is None:  # section 4.1, step 2; the odds hold the paper's constant ρ
        fit = fit_formula(task, columns)
    else:
        fit = fit_classifier(task, learner, fitter.input_of(task.argument, columns.encoder), fitter)

    n_outside = outside.stop - outside.start
    base = trial.size(0) / trial.size(study)  # the odds where the density ratio is 1
    low, high = (base * ratio / (1 + base * ratio) for ratio in RATIO_BOUNDS)

    def odds(rows: Rows) -> Value:
        if fit.logits:
            value = exp(fit.logits[0](rows))
        else:
            p = np.clip(fit.probabilities(rows)[1], low, high)
            value = p / (1 - p)
        return value if supported is None else value * rows.of(supported)

    def on_rows(function: RowFunction, s: int) -> Array:
        return clusters.collect(function, [s])

    label = trial.studies[study]
    if not fit.logits:
        p = on_rows(lambda rows: fit.probabilities(rows)[1], study)
        if extreme := np.count_nonzero(((p < low) | (p > high)) & task.rows()[outside]):
            warn(
                f"density_ratio_model gave a probability near 0 or 1 on {extreme:,} rows of study "
                f"{label!r}, where the density ratio was bounded to between {RATIO_BOUNDS[0]:g} "
                f"and {RATIO_BOUNDS[1]:g}. Regularise the model if that is many.",
                BoundedProbabilityWarning,
            )

    weights = on_rows(odds, study)
    own = None if trial.weight is None else trial.weight[outside]
    unmatched = np.mean(on_rows(odds, 0) >= 0.999 * base * RATIO_BOUNDS[1])
    size = effective_size(weights, own)
    faults = {
        f"{listing(fit.separated)} separates the studies, so a ridge was added": fit.separated,
        f"{unmatched:.0%} of the internal rows have almost no counterpart there": (
            unmatched > MOST_UNMATCHED_SHARE
        ),
        "a few rows carry most of the weight": size < LEAST_EFFECTIVE_SHARE * trial.size(study),
    }
    if found := [fault for fault, holds in faults.items() if holds]:
        warn(
            f"Poor overlap with study {label!r}: {'; '.join(found)}. The tilt's effective sample "
            f"size is {size:,.1f} of {n_outside:,} rows. {advice}",
            OverlapWarning,
        )
    recipe = fit.recipe if fit.logits else partial(_clipped, fit.recipe, low, high)
    return Tilt(odds, recipe, fit.learners, not fit.logits, weights, bool(found), size)
