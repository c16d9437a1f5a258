"""The check that the formula for S lacks no term that matters.

A wrong formula does no harm where the studies have the same distribution of S and the rows equal
weights. Elsewhere it biases the estimate, and no bound allows for that.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from skmrt._messages import listing, note, silenced, warn
from skmrt._typing import Array
from skmrt.borrowing.equation import SharedEquation, SharedFit
from skmrt.borrowing.linearised import Linearised
from skmrt.borrowing.wider import WiderAnalysis, formula_with
from skmrt.equations.combine import Estimate
from skmrt.exceptions import EstimationError, MisfitWarning
from skmrt.fitting.blocks import Effect
from skmrt.results.target import names_by_arm

_LEVEL = 0.01  # one-sided and for all coefficients together, so that a right formula rarely warns
_MATTERS = 0.5  # standard errors; such a bias leaves a 95% interval covering 92%
# A tilt absorbs most of a square, so what is left of that is a small part of the bias.
_MATTERS_BESIDE_A_TILT = 0.15
# The screen is approximate, so its limits on the size and on the z-value lie below those above.
_SCREEN_SHARE = 0.6
_SCREEN_Z = 2.0
_BLAMED_SHARE = 0.25  # of the change, so that the advice names a few terms at most
_MOST_BEYOND = 0.5  # share of the external rows; above it, knots at quantiles fall beyond ours

Refit = Callable[[SharedFit], Estimate]


def _gain(sums: Linearised, gradient: Array, kept: Array) -> Array:
    """Return the derivative of β_r by the equations, with the marked coefficients free."""
    jacobian = np.sum(list(sums.jacobians.values()), axis=0)[np.ix_(kept, kept)]
    gain = np.zeros(gradient.shape)
    gain[:, kept] = gradient[:, kept] @ np.linalg.pinv(jacobian, 1e-9)
    return gain


def _moves(sums: Linearised, gradient: Array, kept: Array) -> Array:
    """Return each participant's part in the change of β_r, to first order."""
    return sums.scores @ (_gain(sums, gradient, kept) - _gain(sums, gradient, sums.added < 0)).T


def _refit_wider(fit: SharedFit, sums: Linearised, refit: Refit) -> Estimate:
    """Return the change of the estimate on refitting with every added column."""
    analysis = fit.equation.analysis
    wider = SharedEquation(WiderAnalysis(analysis, sums.wider))
    lambdas = fit.lambdas[: len(analysis.all_studies)]
    wide = wider.solve(lambdas, fit.rows)
    if fit.rows is not None and not analysis.spec.is_bounded:
        wide = replace(wide, unweighted=wider.solve(lambdas).tau)
    both = Estimate.join([refit(wide), refit(fit)])
    return both.transform(np.kron([1, -1], np.eye(len(both.coef) // 2)))


def _advice_on_range(fit: SharedFit, sums: Linearised, curved: Sequence[str]) -> str | None:
    """Where most borrowed rows lie beyond the internal ones, no usual spline bends among ours."""
    trial = fit.equation.analysis.trial
    borrowed = (trial.study > 0) & (fit.lambdas[trial.study] > 0)
    for name in curved if borrowed.any() else ():
        values = sums.wider.variables[name].values
        low, high = values[trial.spans[0]].min(), values[trial.spans[0]].max()
        beyond = np.mean((values[borrowed] < low) | (values[borrowed] > high))
        if beyond > _MOST_BEYOND:
            return (
                f"In {beyond:.0%} of the external rows {name!r} is outside the internal study's "
                f"range, {low:g} to {high:g}, so they set the curve's shape and a spline's knots. "
                "Keep only the external rows within that range. A bound then limits the "
                "discrepancy over those rows alone."
            )
    return None


def warn_of_misfit(
    fit: SharedFit, sums: Linearised, projection: Effect | None, stderr: Array, refit: Refit
) -> None:
    """Warn where adding squares and products to S clearly moves the estimate.

    `refit` gives the part of the estimate that rests on the formula, from the rows alone.
    """
    analysis = fit.equation.analysis
    is_doubly_robust = projection is None and bool(analysis.fitted("tilts"))
    matters = (_MATTERS_BESIDE_A_TILT if is_doubly_robust else _MATTERS) * stderr
    if not sums.wider.is_complete:
        note(
            "The shared moderators have too many pairs for each product to be checked as a missing "
            "term. See skmrt.diagnostics.residuals."
        )
    if not len(sums.wider.term_of):
        return
    projection = projection or fit.equation.project(fit.tau)
    gradient = projection.gradient(fit.tau, sums.wider.beside_f_s)
    moves = _moves(sums, gradient, np.ones(len(sums.added), dtype=bool))
    first_order, error = moves.sum(axis=0), moves.std(axis=0) * np.sqrt(len(moves))
    if not (np.abs(first_order) > np.maximum(_SCREEN_SHARE * matters, _SCREEN_Z * error)).any():
        return

    try:
        with silenced():
            has_rows = np.arange(len(fit.lambdas)) < len(analysis.all_studies)
            fit = fit.equation.with_lambdas(fit, fit.lambdas * has_rows)
            change = _refit_wider(fit, sums, refit)
    except EstimationError:
        note(
            "The formula of the shared moderators could not be checked, since the data do not "
            "determine its squares and products."
        )
        return
    critical = -special.ndtri(_LEVEL / len(stderr)) * np.linalg.norm(
        change.phi("jackknife"), axis=0
    )
    # Where the fit has no residual, every standard error and every change is rounding.
    rounding = 1e-8 * np.abs(analysis.trial.outcomes).max() * np.abs(gradient).max(axis=1)
    clear = np.abs(change.coef) > np.max([critical, matters, rounding], axis=0)
    if not clear.any():
        return

    worst = int(np.argmax(clear * np.abs(change.coef) / np.maximum(stderr, 1e-300)))
    # Blame the terms that, added one at a time, move that coefficient most in the same direction.
    one_more = [(sums.added < 0) | (sums.added == term) for term in range(len(sums.wider.terms))]
    moved = np.array([_moves(sums, gradient, kept)[:, worst].sum() for kept in one_more])
    alone = np.sign(change.coef[worst]) * moved
    blamed = alone >= min(_BLAMED_SHARE * abs(change.coef[worst]), alone.max())
    lacking = [sums.wider.terms[term] for term in np.flatnonzero(blamed).tolist()]
    words = [
        f"a curve in {a!r}" if a == b else f"the product of {a!r} and {b!r}" for a, b in lacking
    ]
    name = names_by_arm(analysis.trial.arms.labels, analysis.f_r.design.names)[worst]
    bias = -change.coef[worst]
    size = f"{bias:+.3g}, or {abs(bias) / stderr[worst]:.1f} standard errors"
    if is_doubly_robust:
        size += ", and likely by more: the tilt does not make up for it, so both models are wrong"
    fix = f"shared_moderators={formula_with(analysis, sums.wider, lacking)!r}."
    narrowing = _advice_on_range(fit, sums, [a for a, b in lacking if a == b])
    warn(
        f"The formula of the shared moderators seems to lack {' and '.join(words)}, which likely "
        f"biases {listing([name])} by {size}. The intervals do not allow for that. "
        + (f"{narrowing} If this warning remains, use {fix}" if narrowing else f"Use {fix}"),
        MisfitWarning,
    )
