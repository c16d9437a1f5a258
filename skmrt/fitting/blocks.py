"""The estimating equations of the additive methods, numbered as in Huch et al."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Rows
from skmrt.equations.combine import Estimate
from skmrt.equations.dual import Value, dot
from skmrt.equations.kept import KeptSums
from skmrt.equations.regression import ArmFunction, RowFunction
from skmrt.equations.solve import solve_linear
from skmrt.equations.stack import Block, Equation, Unknown
from skmrt.fitting.analysis import Analysis, Level
from skmrt.fitting.requirements import require_participants
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import Recipe
from skmrt.nuisance.outcome import ArmMeans
from skmrt.nuisance.predictor import Predictor


@dataclass(frozen=True, eq=False)
class Effect:
    """Solved effect coefficients. Called on rows, gives f'β for each arm but the reference."""

    unknowns: Sequence[Unknown]
    block: Block

    def __call__(self, rows: Rows) -> list[Value]:
        """Evaluate the effects."""
        return [beta(rows) for beta in self.unknowns]

    @property
    def estimate(self) -> Estimate:
        """The coefficients, arm by arm, with their influence; none for a dropped column."""
        kept = np.concatenate([beta.design.kept for beta in self.unknowns])
        return Estimate.of(self.unknowns).select(kept)

    @property
    def theta(self) -> Array:
        """The coefficients on the design's basis, arm by arm."""
        return np.concatenate([beta.theta for beta in self.unknowns])

    def phi(self, cov_type: str) -> Array:
        """Return the participants' influence on `theta`."""
        return np.hstack([getattr(beta.influence(), cov_type) for beta in self.unknowns])

    def gradient(self, earlier: "Effect", columns: RowFunction | None = None) -> Array:
        """Return the derivative of the raw coefficients with respect to an earlier effect's."""
        to_raw = np.kron(np.eye(len(self.unknowns)), self.unknowns[0].design.to_raw)
        return to_raw @ self.block.gradient(earlier.unknowns, columns)


@dataclass(frozen=True, eq=False)
class Regression(Effect):
    """An effect that was fitted to the outcomes, beside a model m of their mean."""

    residual: ArmFunction  # Ỹ − f'β
    mean: Recipe  # m(H, A)
    error: RowFunction  # Y − m(H, A)
    controls: Predictor | None = None  # α, where the controls are linear
    baseline: RowFunction | None = None  # the untreated mean, which scales a relative risk
    untreated: RowFunction | None = None  # μ, for a relative risk


@dataclass(frozen=True, eq=False)
class Weighting:
    """Weights on the rows of an equation, and the term ``pull − penalty @ β`` that joins it."""

    rows: RowFunction | None = None
    penalty: Array | None = None
    pull: Array | float = 0.0
    kept: KeptSums | None = None  # for linear equations whose jackknife will be asked for

    def block(
        self,
        analysis: Analysis,
        studies: Sequence[int],
        unknowns: Sequence[Unknown],
        equation: Equation,
    ) -> Block:
        """Add that term to equations that hold the weights. The effects are the last unknowns."""
        penalty, pull = self.penalty, self.pull
        if penalty is not None:
            before = sum(unknown.design.rank for unknown in unknowns) - len(penalty)
            pull = np.concatenate([np.zeros(before), np.zeros(len(penalty)) + pull])
            penalty = linalg.block_diag(np.zeros((before, before)), penalty) if before else penalty

        what = analysis.name(studies)
        return Block(analysis.clusters, studies, unknowns, equation, what, penalty, pull, self.kept)


UNWEIGHTED = Weighting()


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
    """Return W = p(A) / p_h(A), times O/π, and c = 1{A = k} − p(k)."""
    a, p = list(rows.of(analysis.trial.received)), level.p(rows)
    return inverse_probability(analysis, rows, dot(a, p)), minus(a[1:], p[1:])


def inverse_probability(analysis: Analysis, rows: Rows, value: Value) -> Value:
    """Divide by p_h(A), and multiply by O/π."""
    if rows.study in analysis.trial.unknown_p_h:
        value = value / dot(list(rows.of(analysis.trial.received)), analysis.p_h(rows))
    else:
        value = value * rows.of(analysis.trial.inverse_p_h)
    return value if analysis.missingness is None else value * analysis.observed(rows)


def arm_error(
    analysis: Analysis, m: ArmMeans, rows: Rows, means: Sequence[Value] | None = None
) -> Value:
    """Return Y − m(H, A)."""
    means = [mean(rows) for mean in m.means] if means is None else means
    return rows.of(analysis.trial.y) - dot(list(rows.of(analysis.trial.received)), means)


def pseudo_outcomes(analysis: Analysis, m: ArmMeans, rows: Rows) -> list[Value]:
    """Return Ỹ_k = m_k + 1{A = k} (Y − m_k) / p_h(k) for every arm, the reference first."""
    means = [mean(rows) for mean in m.means]
    scaled = inverse_probability(analysis, rows, arm_error(analysis, m, rows, means))
    return [
        m_k + a_k * scaled for m_k, a_k in zip(means, rows.of(analysis.trial.received), strict=True)
    ]


def inverse_weighted(analysis: Analysis, rows: Rows, error: Value) -> list[Value]:
    """Return (1{A = k} − 1{A = 0}) · error / p_h(A)."""
    a = list(rows.of(analysis.trial.received))
    scaled = inverse_probability(analysis, rows, error)
    return [(a_k - a[0]) * scaled for a_k in a[1:]]


@stored("wcls mean")
def _wcls_mean(controls: Recipe, effects: Recipe, p: Recipe, trial: Trial) -> Array:
    return controls(trial)[0] + np.sum((trial.received - p(trial))[1:] * effects(trial), axis=0)


def least_squares(
    analysis: Analysis, level: Level, studies: Sequence[int], weighting: Weighting
) -> Regression:
    """Solve ``W (Y − x'θ) x``, with x = [g, c ⊗ f]: equation 2."""
    alpha = Predictor(analysis.controls(studies), analysis.trial, studies)
    betas = new_effects(analysis, level)

    def error(rows: Rows, c: Sequence[Value] | None = None) -> Value:
        c = c or minus(list(rows.of(analysis.trial.received)[1:]), level.p(rows)[1:])
        return rows.of(analysis.trial.y) - (alpha(rows) + dot(c, [beta(rows) for beta in betas]))

    def equation(rows: Rows) -> list[Value]:
        W, c = weigh_and_centre(analysis, level, rows)
        weighted = (W if weighting.rows is None else weighting.rows(rows) * W) * error(rows, c)
        return [*alpha.equations(rows, weighted), *(c_k * weighted for c_k in c)]

    def residual(rows: Rows) -> list[Value]:  # Ỹ − τ, of section 5.1
        return inverse_weighted(analysis, rows, error(rows))

    solve_linear(block := weighting.block(analysis, studies, [*alpha.unknowns, *betas], equation))
    alpha.anchor(block, analysis.trial)
    assert level.p.recipe is not None
    mean = partial(_wcls_mean, alpha.fitted(), level.f.fitted(betas), level.p.recipe)
    return Regression(betas, block, residual, mean, error, alpha)


def solve_gaps(
    analysis: Analysis,
    level: Level,
    studies: Sequence[int],
    gaps: Callable[[Rows, list[Value]], Sequence[Value]],
    weighting: Weighting = UNWEIGHTED,
    solve: Callable[[Block], int] = solve_linear,
) -> Effect:
    """Solve ``σ² gaps f``, where the gaps are a function of the rows and the effect f'β there."""
    betas = new_effects(analysis, level)

    def equation(rows: Rows) -> list[Value]:
        values = times_variance(level.p(rows), gaps(rows, [beta(rows) for beta in betas]))
        if weighting.rows is None:
            return values
        weight = weighting.rows(rows)
        return [weight * value for value in values]

    solve(block := weighting.block(analysis, studies, betas, equation))
    return Effect(betas, block)


def _orthogonal(
    analysis: Analysis, level: Level, studies: Sequence[int], weighting: Weighting
) -> Regression:
    """Solve ``σ² (Ỹ − f'β) f``, which is insensitive to small errors in p_h and m."""
    m = analysis.m
    assert m is not None

    def gaps(rows: Rows, effects: list[Value]) -> list[Value]:
        untreated, *treated = pseudo_outcomes(analysis, m, rows)
        return minus([y_k - untreated for y_k in treated], effects)

    effect = solve_gaps(analysis, level, studies, gaps, weighting)

    def residual(rows: Rows) -> list[Value]:
        return gaps(rows, effect(rows))

    error = partial(arm_error, analysis, m)
    return Regression(effect.unknowns, effect.block, residual, m.recipe, error)


def wcls(
    analysis: Analysis, level: Level, studies: Sequence[int], weighting: Weighting = UNWEIGHTED
) -> Regression:
    """Fit WCLS on these studies, in its orthogonal form if a nuisance is cross-fitted."""
    require_participants(analysis, studies)
    fit = least_squares if analysis.m is None else _orthogonal
    return fit(analysis, level, studies, weighting)


def project(analysis: Analysis, target: ArmFunction) -> Effect:
    """Solve ``I σ² (target − f_r'β_r) f_r``: equation 5 for τ, and equation 6 for Ỹ."""
    require_participants(analysis, analysis.internal)
    return solve_gaps(
        analysis, analysis.r_level, analysis.internal, lambda rows, own: minus(target(rows), own)
    )
