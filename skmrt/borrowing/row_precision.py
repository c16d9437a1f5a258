"""Weigh the rows of the S-level equation by a model of their variance."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmrt._typing import Array
from skmrt.borrowing.equation import RowPrecision, SharedFit
from skmrt.equations.clusters import Rows
from skmrt.equations.dual import Value, total
from skmrt.exceptions import EstimationError
from skmrt.fitting.analysis import Analysis
from skmrt.nuisance.columns import within_studies
from skmrt.nuisance.variance import Variance, VarianceModel, variance_columns


def _models(analysis: Analysis) -> list[VarianceModel]:
    """Return one model for all studies, or under a bound one for each."""
    trial, spec, shared = analysis.trial, analysis.spec, analysis.f_s.encoder
    knot_rows = trial.spans[0] if analysis.within_studies else slice(None)
    columns = variance_columns(trial, spec.variance_model, shared, knot_rows)
    return [
        VarianceModel(
            trial, analysis.clusters, studies, columns, spec.variance_model, shared, analysis.fitter
        )
        for studies in analysis.study_groups(analysis.all_studies)
    ]


def _errors(fit: SharedFit) -> Array:
    """Return Y − m. Under a bound, m is each study's own wherever the study can fit one."""
    analysis = fit.equation.analysis
    parts = []
    for study in analysis.all_studies:
        tau = fit.tau
        if analysis.within_studies and analysis.m is None and analysis.external:
            try:
                tau = fit.equation.alone(study, fit.rows).tau
            except EstimationError:
                tau = fit.unweighted
        parts.append(analysis.clusters.collect(tau.error, [study]))
    return np.concatenate(parts)


def _for_the_user(analysis: Analysis, variances: Sequence[Variance]) -> Any:
    models = [variance.model for variance in variances]
    if len(models) == 1:
        return models[0]
    if isinstance(models[0], list):
        return [learner for own in models for learner in own]
    labels = analysis.trial.studies
    return pd.concat([m.add_prefix(f"study[{s}]:") for s, m in zip(labels, models, strict=True)])


def _precision(analysis: Analysis, v: Array, inverse_variance: Array) -> Array:
    """Return 1/(σ² v). Under a bound it only compares the rows of one study.

    λ then weighs the studies, by a rule that does not follow chance as their own v would.
    """
    trial, precision = analysis.trial, inverse_variance / v
    for span in trial.spans if analysis.spec.is_bounded else ():
        unweighted, weighted = trial.mean(1 / np.array([inverse_variance, v]), span)
        precision[span] *= unweighted / weighted
    return precision


def weigh_rows(fit: SharedFit) -> SharedFit:
    """Solve again with the weights 1/(σ² v), if there is a variance model."""
    equation, analysis = fit.equation, fit.equation.analysis
    if analysis.spec.variance_model is None:
        return fit

    def on_rows(function: Callable[[Rows], Value]) -> Array:
        return analysis.clusters.collect(function, analysis.all_studies)

    spread = np.sqrt(on_rows(lambda rows: total([1 / p for p in analysis.p_h(rows)])))
    inverse_variance = on_rows(lambda rows: total([1 / p for p in analysis.s_level.p(rows)]))
    models = _models(analysis)
    first: dict[VarianceModel, Variance] = {}
    # A cross-fitted m does not change with the weights, so one round is enough.
    for _ in range(2 if analysis.m is None else 1):
        size = np.abs(_errors(fit)) * spread
        variances = [model.fit(size, first.get(model)) for model in models]
        first = first or dict(zip(models, variances, strict=True))
        v = np.concatenate([variance.v for variance in variances])
        rows = RowPrecision(
            _precision(analysis, v, inverse_variance),
            within_studies({model.studies: variance.recipe for model, variance in first.items()}),
            _for_the_user(analysis, variances),
        )
        fit = replace(equation.solve(fit.lambdas, rows), unweighted=fit.unweighted)
    return fit
