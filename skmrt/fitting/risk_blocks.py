"""The estimating equations on the relative-risk scale."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Rows
from skmrt.equations.dual import Value, dot, exp
from skmrt.equations.solve import NotConverged, solve_newton
from skmrt.fitting.analysis import Analysis, Level
from skmrt.fitting.blocks import (
    UNWEIGHTED,
    Effect,
    Regression,
    Weighting,
    arm_error,
    inverse_weighted,
    new_effects,
    pseudo_outcomes,
    solve_gaps,
    weigh_and_centre,
)
from skmrt.fitting.events import eventless_controls, require_events
from skmrt.fitting.requirements import require_participants
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import Recipe
from skmrt.nuisance.predictor import Predictor

_NO_RISK = 50  # exp(−50) is zero to the solver


@stored("risk")
def _risk(controls: Recipe, effect: Recipe, trial: Trial) -> Array:
    return exp(controls(trial)[0] + np.sum(trial.received[1:] * effect(trial), axis=0))


@stored("exposed")
def _exposed(exposure: Recipe, risk: Recipe, trial: Trial) -> Array:
    return exposure(trial)[0] * risk(trial)


def log_linear(
    analysis: Analysis, level: Level, studies: Sequence[int], weighting: Weighting
) -> Regression:
    """Solve ``W (Y exp(−τ_A) − exp(g'α)) [g, c ⊗ f]``."""
    trial = analysis.trial
    alpha = Predictor(analysis.controls(studies), trial, studies)
    betas = new_effects(analysis, level)
    exposure = None if analysis.exposure is None else analysis.exposure.recipe(trial)[0]

    def baseline(rows: Rows) -> Value:
        return exp(alpha(rows)) if exposure is None else exp(alpha(rows)) * rows.of(exposure)

    def ratio(rows: Rows, sign: int) -> Value:
        return exp(sign * dot(list(rows.of(trial.received[1:])), [beta(rows) for beta in betas]))

    def equation(rows: Rows) -> list[Value]:
        W, c = weigh_and_centre(analysis, level, rows)
        W = W if weighting.rows is None else weighting.rows(rows) * W
        weighted = W * (rows.of(trial.y) * ratio(rows, -1) - baseline(rows))
        return [*alpha.equations(rows, weighted), *(c_k * weighted for c_k in c)]

    def error(rows: Rows) -> Value:
        return rows.of(trial.y) - baseline(rows) * ratio(rows, 1)

    def residual(rows: Rows) -> list[Value]:
        return inverse_weighted(analysis, rows, error(rows) * ratio(rows, -1) / baseline(rows))

    def untreated(rows: Rows) -> Value:
        return weigh_and_centre(analysis, level, rows)[0] * rows.of(trial.y) * ratio(rows, -1)

    for unknown in alpha.unknowns:  # start from a constant risk
        own = studies if unknown.study is None else [unknown.study]
        used = trial.in_studies(own) & trial.seen
        z, y = unknown.design.columns[:, used], trial.y[used]
        rate = (y.mean() or trial.y.mean()) / (1 if exposure is None else exposure[used].mean())
        unknown.theta = np.log(rate) * np.linalg.lstsq(z @ z.T, z.sum(axis=1), rcond=1e-10)[0]
    block = weighting.block(analysis, studies, [*alpha.unknowns, *betas], equation)
    start = block.theta
    try:
        solve_newton(block)
    except NotConverged:
        block.theta = start
        for unknown in alpha.unknowns:
            unknown.theta = unknown.theta + _NO_RISK * eventless_controls(
                analysis, unknown, studies
            )
        solve_newton(block)
    mean: Recipe = partial(_risk, alpha.fitted(), level.f.fitted(betas))
    if analysis.exposure is not None:
        mean = partial(_exposed, analysis.exposure.recipe, mean)
    return Regression(betas, block, residual, mean, error, alpha, baseline, untreated)


def _orthogonal(
    analysis: Analysis, level: Level, studies: Sequence[int], weighting: Weighting
) -> Regression:
    """Solve ``σ² [Ỹ_k exp(−f'β_k) − Ỹ_0] ⊗ f``."""
    m = analysis.m
    assert m is not None

    def as_untreated(rows: Rows, effects: list[Value]) -> list[Value]:
        reference, *treated = pseudo_outcomes(analysis, m, rows)
        return [reference, *(y * exp(-tau) for y, tau in zip(treated, effects, strict=True))]

    def gaps(rows: Rows, effects: list[Value]) -> list[Value]:
        reference, *treated = as_untreated(rows, effects)
        return [y_k - reference for y_k in treated]

    effect = solve_gaps(analysis, level, studies, gaps, weighting, solve_newton)
    least = analysis.trial.outcomes.mean() / 100  # the fitted means are linear, so may dip below 0

    def baseline(rows: Rows) -> Value:
        return np.maximum(m.means[0](rows), least)

    def residual(rows: Rows) -> list[Value]:
        return [gap / baseline(rows) for gap in gaps(rows, effect(rows))]

    def untreated(rows: Rows) -> Value:
        return dot(level.p(rows), as_untreated(rows, effect(rows)))

    error = partial(arm_error, analysis, m)
    return Regression(
        effect.unknowns, effect.block, residual, m.recipe, error, None, baseline, untreated
    )


def emee(
    analysis: Analysis, level: Level, studies: Sequence[int], weighting: Weighting = UNWEIGHTED
) -> Regression:
    """Fit EMEE on these studies, in its orthogonal form if a nuisance is cross-fitted."""
    require_participants(analysis, studies)
    require_events(analysis, level.f.encoder.terms, studies)
    weighting = replace(weighting, kept=None)  # these equations are not linear
    fit = log_linear if analysis.m is None else _orthogonal
    return fit(analysis, level, studies, weighting)


def project_risk(analysis: Analysis, tau: Regression) -> Effect:
    """Solve ``I σ² [μ (exp(τ_k − f_r'β_k) − 1)] ⊗ f_r``, where μ is the untreated outcome."""
    require_participants(analysis, analysis.internal)
    require_events(analysis, analysis.spec.moderators, analysis.internal)

    def gaps(rows: Rows, own: list[Value]) -> list[Value]:
        assert tau.untreated is not None
        mu = tau.untreated(rows)
        return [mu * (exp(shared - mine) - 1) for shared, mine in zip(tau(rows), own, strict=True)]

    return solve_gaps(analysis, analysis.r_level, analysis.internal, gaps, solve=solve_newton)
