"""The estimating equations that the additive methods are composed of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Rows
from skmrt.equations.combine import Estimate
from skmrt.equations.dual import Value, dot
from skmrt.equations.regression import ArmFunction, RowFunction
from skmrt.equations.solve import solve_linear
from skmrt.equations.stack import Block, Unknown
from skmrt.fitting.analysis import Analysis, Level
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import Recipe


@dataclass(frozen=True, eq=False)
class Effect:
    """Solved effect coefficients. Called on rows, gives f'β for each arm but the reference."""

    unknowns: Sequence[Unknown]

    def __call__(self, rows: Rows) -> list[Value]:
        """Evaluate the effects."""
        return [beta(rows) for beta in self.unknowns]

    @property
    def estimate(self) -> Estimate:
        """The coefficients, arm by arm, with their influence; none for a dropped column."""
        kept = np.concatenate([beta.design.kept for beta in self.unknowns])
        return Estimate.of(self.unknowns).select(kept)


@dataclass(frozen=True, eq=False)
class Regression(Effect):
    """An effect that was fitted to the outcomes, beside a model m of their mean."""

    residual: ArmFunction  # Ỹ − f'β
    mean: Recipe  # m(H, A)
    n_coefficients: int | None  # p + q, where the controls are linear


def new_effects(analysis: Analysis, level: Level) -> list[Unknown]:
    """Return one unknown β for each arm but the reference."""
    return [Unknown(level.f.design, effect=True) for _ in analysis.trial.arms.labels[1:]]


def minus(left: Sequence[Value], right: Sequence[Value]) -> list[Value]:
    """Subtract arm by arm."""
    return [a - b for a, b in zip(left, right, strict=True)]


def times_variance(p: Sequence[Value], values: Sequence[Value]) -> list[Value]:
    """Multiply by σ² = diag(p) − pp', over the arms but the reference."""
    if len(values) == 1:
        return [p[0] * p[1] * values[0]]
    mean = dot(p[1:], values)
    return [p_k * (value - mean) for p_k, value in zip(p[1:], values, strict=True)]


def weigh_and_centre(analysis: Analysis, level: Level, rows: Rows) -> tuple[Value, list[Value]]:
    """Return W = p(A) / p_h(A) and c = 1{A = k} − p(k)."""
    a, p = list(rows.of(analysis.trial.received)), level.p(rows)
    return dot(a, p) / dot(a, analysis.p_h(rows)), minus(a[1:], p[1:])


def inverse_weighted(analysis: Analysis, rows: Rows, error: Value) -> list[Value]:
    """Return (1{A = k} − 1{A = 0}) · error / p_h(A)."""
    a = list(rows.of(analysis.trial.received))
    scaled = error / dot(a, analysis.p_h(rows))
    return [(a_k - a[0]) * scaled for a_k in a[1:]]


@stored("wcls mean")
def _wcls_mean(controls: Recipe, effects: Recipe, p: Recipe, trial: Trial) -> Array:
    return controls(trial)[0] + np.sum((trial.received - p(trial))[1:] * effects(trial), axis=0)


def _least_squares(
    analysis: Analysis, level: Level, studies: Sequence[int], odds: RowFunction | None
) -> Regression:
    """Solve ``o W (Y − x'θ) x``, with x = [g, c ⊗ f]."""
    g = analysis.controls(studies)
    alpha, betas = Unknown(g.design), new_effects(analysis, level)

    def error(rows: Rows, c: Sequence[Value]) -> Value:
        return rows.of(analysis.trial.y) - (alpha(rows) + dot(c, [beta(rows) for beta in betas]))

    def equation(rows: Rows) -> list[Value]:
        W, c = weigh_and_centre(analysis, level, rows)
        weighted = (W if odds is None else odds(rows) * W) * error(rows, c)
        return [weighted, *(c_k * weighted for c_k in c)]

    def residual(rows: Rows) -> list[Value]:
        c = minus(list(rows.of(analysis.trial.received)[1:]), level.p(rows)[1:])
        return inverse_weighted(analysis, rows, error(rows, c))

    block = Block(analysis.clusters, studies, [alpha, *betas], equation, analysis.name(studies))
    rank = solve_linear(block)
    assert level.p.recipe is not None
    mean = partial(_wcls_mean, g.fitted([alpha]), level.f.fitted(betas), level.p.recipe)
    return Regression(betas, residual, mean, rank)


def _solve_gaps(
    analysis: Analysis,
    level: Level,
    studies: Sequence[int],
    gaps: Callable[[Rows, Effect], Sequence[Value]],
    what: str,
) -> Effect:
    """Solve ``σ² gaps f``, where the gaps are linear in the effect."""
    effect = Effect(new_effects(analysis, level))

    def equation(rows: Rows) -> list[Value]:
        return times_variance(level.p(rows), gaps(rows, effect))

    solve_linear(Block(analysis.clusters, studies, effect.unknowns, equation, what))
    return effect


def _orthogonal(
    analysis: Analysis, level: Level, studies: Sequence[int], odds: RowFunction | None
) -> Regression:
    """Solve ``o σ² (Ỹ − f'β) f``, which is insensitive to small errors in p_h and m."""
    m = analysis.m
    assert m is not None

    def residual(rows: Rows, effect: Effect) -> list[Value]:
        means = [mean(rows) for mean in m.means]
        error = rows.of(analysis.trial.y) - dot(list(rows.of(analysis.trial.received)), means)
        corrections = zip(means[1:], inverse_weighted(analysis, rows, error), strict=True)
        return minus([m_k - means[0] + correction for m_k, correction in corrections], effect(rows))

    def gaps(rows: Rows, effect: Effect) -> list[Value]:
        return [gap if odds is None else odds(rows) * gap for gap in residual(rows, effect)]

    effect = _solve_gaps(analysis, level, studies, gaps, analysis.name(studies))
    return Regression(effect.unknowns, partial(residual, effect=effect), m.recipe, None)


def wcls(
    analysis: Analysis, level: Level, studies: Sequence[int], odds: RowFunction | None = None
) -> Regression:
    """Fit WCLS on these studies, in its orthogonal form if p_h or m is cross-fitted."""
    analysis.require_participants(studies)
    fit = _least_squares if analysis.m is None else _orthogonal
    return fit(analysis, level, studies, odds)


def project(analysis: Analysis, target: ArmFunction) -> Effect:
    """Solve ``I σ² (target − f_r'β_r) f_r``."""
    analysis.require_participants(analysis.internal)
    return _solve_gaps(
        analysis, analysis.r_level, analysis.internal,
        lambda rows, effect: minus(target(rows), effect(rows)), analysis.name(analysis.internal),
    )  # fmt: skip


def augmented(analysis: Analysis, tau: Regression, study: int) -> Effect:
    """Solve ``(1 − I) o σ² (Ỹ − τ) f_r + I σ² (τ − f_r'β_r) f_r`` for one external study."""
    analysis.require_participants([study])
    odds = analysis.tilts[study].odds

    def gaps(rows: Rows, effect: Effect) -> list[Value]:
        if rows.study == study:
            return [odds(rows) * residual for residual in tau.residual(rows)]
        return minus(tau(rows), effect(rows))

    studies = (*analysis.internal, study)
    return _solve_gaps(analysis, analysis.r_level, studies, gaps, analysis.name(analysis.internal))


def tilted(analysis: Analysis, tau: Callable[[], Regression]) -> dict[str, Estimate]:
    """Fit WCLS on each external study, weighted by its odds.

    With cross-fitted odds that equation has no valid variance, so the augmented one stands in.
    """
    return {
        analysis.component_name(study): (
            augmented(analysis, tau(), study)
            if tilt.cross_fitted
            else wcls(analysis, analysis.r_level, [study], tilt.odds)
        ).estimate
        for study, tilt in analysis.tilts.items()
    }
