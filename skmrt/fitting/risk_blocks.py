"""The estimating equations on the relative-risk scale, and the events that they need."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from skmrt._messages import count_rows, listing
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Rows
from skmrt.equations.dual import Value, exp
from skmrt.equations.solve import solve_newton
from skmrt.equations.stack import Block, Unknown
from skmrt.exceptions import EstimationError
from skmrt.fitting.analysis import Analysis, Level
from skmrt.fitting.blocks import (
    Effect,
    Regression,
    inverse_weighted,
    new_effects,
    weigh_and_centre,
)
from skmrt.inputs.levels import discrete_levels, level_codes
from skmrt.inputs.terms import Terms
from skmrt.inputs.trial import Trial
from skmrt.nuisance.classifier import is_stacked
from skmrt.nuisance.columns import Recipe


def check_risk_design(analysis: Analysis) -> None:
    """Refuse what the relative-risk equations do not cover."""
    trial, model = analysis.trial, analysis.spec.propensity_model
    if len(trial.arms.labels) > 2:
        raise ValueError(
            f"{analysis.source.A.label} has the arms {listing(trial.arms.labels)}, but EMEE and "
            "PEMEE support two arms only. Merge the active arms, or use a WCLS estimator."
        )
    if not (model is None or isinstance(model, Terms) or is_stacked(model)):
        raise ValueError(
            f"propensity_model={model!r} would have to be cross-fitted, which EMEE and PEMEE do "
            "not support. Use a formula, or a pipeline that ends in LogisticRegression."
        )
    if (negative := trial.y < 0).any():
        raise ValueError(
            f"{analysis.source.y.label} is negative in {count_rows(trial.positions[negative])}, so "
            "it has no relative risk. Use a 0/1 or count outcome, or a WCLS estimator."
        )


def _require_events(analysis: Analysis, terms: Terms, studies: Sequence[int]) -> None:
    """Raise where an arm has no events, in a study or in a stratum that a term singles out."""
    trial, rows = analysis.trial, analysis.trial.in_studies(studies)
    factors = {"study": (trial.study, list(trial.studies))}
    strata = [["study"]]
    for term in terms.terms:
        names = []
        for about in map(terms.factors.__getitem__, term.factors):
            for name in about.variables if about.category or not about.calls else ():
                values = trial.features.get(name, terms.variables[name])
                if (levels := discrete_levels(values, bool(about.category))) is not None:
                    names.append(f"column {name!r}")
                    factors[names[-1]] = (level_codes(values, levels), levels)
        strata += [names] if names else []
    for names in strata:
        shape = [len(factors[name][1]) for name in names] + [2]
        cell = np.ravel_multi_index([factors[name][0] for name in names] + [trial.arm], shape)[rows]
        empty = (np.bincount(cell) > 0) & (np.bincount(cell, trial.y[rows]) == 0)
        if empty.any():
            *codes, arm = np.unravel_index(np.argmax(empty), shape)
            where = (
                f"{n} is {listing([factors[n][1][c]])}" for n, c in zip(names, codes, strict=True)
            )
            raise EstimationError(
                f"{analysis.source.y.label} has no events in arm {trial.arms.labels[arm]!r} where "
                f"{' and '.join(where)} (fitting {analysis.name(studies)}), so the relative risk "
                "there is 0 or infinite. Merge rare levels, remove the term, or check the outcome."
            )


@stored("risk")
def _risk(controls: Recipe, effect: Recipe, trial: Trial) -> Array:
    return exp(controls(trial)[0] + trial.received[1] * effect(trial)[0])


def emee(analysis: Analysis, level: Level, studies: Sequence[int]) -> Regression:
    """Solve ``W (Y exp(−A f'β) − exp(g'α)) [g, (A − p) f]``."""
    analysis.require_participants(studies)
    _require_events(analysis, level.f.encoder.terms, studies)
    trial, g = analysis.trial, analysis.controls(studies)
    alpha, (beta,) = Unknown(g.design), new_effects(analysis, level)
    z, start = g.design.columns, np.log(trial.y[trial.in_studies(studies)].mean())
    alpha.theta = start * np.linalg.lstsq(z @ z.T, z.sum(axis=1), rcond=None)[0]

    def untreated(rows: Rows) -> Value:
        return rows.of(trial.y) * exp(-rows.of(trial.received[1]) * beta(rows))

    def equation(rows: Rows) -> list[Value]:
        W, (c,) = weigh_and_centre(analysis, level, rows)
        weighted = W * (untreated(rows) - exp(alpha(rows)))
        return [weighted, c * weighted]

    def residual(rows: Rows) -> list[Value]:
        return inverse_weighted(analysis, rows, untreated(rows) * exp(-alpha(rows)) - 1)

    block = Block(analysis.clusters, studies, [alpha, beta], equation, analysis.name(studies))
    rank = solve_newton(block)
    mean = partial(_risk, g.fitted([alpha]), level.f.fitted([beta]))
    return Regression([beta], residual, mean, rank)


def project_risk(analysis: Analysis, tau: Effect) -> Effect:
    """Solve ``I σ² W Y exp(−Aτ) (exp(τ − f_r'β_r) − 1) f_r``, with W built from p_s."""
    trial, internal = analysis.trial, analysis.internal
    analysis.require_participants(internal)
    _require_events(analysis, analysis.spec.moderators, internal)
    (beta,) = new_effects(analysis, analysis.r_level)

    def equation(rows: Rows) -> list[Value]:
        (shared,), p = tau(rows), analysis.r_level.p(rows)
        W, _ = weigh_and_centre(analysis, analysis.s_level, rows)
        untreated = W * rows.of(trial.y) * exp(-rows.of(trial.received[1]) * shared)
        return [p[0] * p[1] * untreated * (exp(shared - beta(rows)) - 1)]

    solve_newton(Block(analysis.clusters, internal, [beta], equation, analysis.name(internal)))
    return Effect([beta])
