"""What a published table leaves out, filled in with the internal study's help."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, special

from skmrt._messages import warn
from skmrt._typing import Array
from skmrt.equations.clusters import Rows
from skmrt.equations.combine import root_of
from skmrt.equations.dual import Value
from skmrt.exceptions import CorrelationWarning, TableWarning
from skmrt.external.effect import ExternalEffect
from skmrt.external.matching import Match
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import Regression, times_variance, weigh_and_centre
from skmrt.fitting.information import moments

_LEVEL = 0.01  # for all pairs of coefficients together, so that a sound table rarely warns
_DISPROPORTION = 1.2  # of standard errors; less is about what a table's rounding can cause
_TOO_SMALL = 3  # times; a quieter outcome seldom gives that, and a typed variance gives far more
# A stratum's variance of a row, over the mean one. A stratum with no events would otherwise have 0,
# and be divided by.
_QUIETEST = 0.01
_FAINT = 1e-9  # relative size of what is added so that a matrix can be inverted


def inverse(matrix: Array) -> Array:
    """Invert a covariance, whatever the units of its entries."""
    scale = np.outer(*[np.sqrt(np.diag(matrix))] * 2)
    return np.linalg.inv(matrix / scale) / scale


def inverse_moments(V: Array, total: float, intercept: Array, row_variance: float) -> Array:
    """Infer G⁻¹, the inverse of the mean of ff' in a table's study, from its covariance V.

    V is (σ_e²/Σu) G⁻¹, where Σu is `total`, plus the effect's variance between people. That falls
    on the intercept alone, so the slopes are scaled by the internal study's σ_e², `row_variance`.
    """
    by_rows = total / row_variance
    if not intercept.any():
        return by_rows * V
    by_intercept = inverse(V)[intercept, intercept].item()
    corner = np.diag(intercept.astype(float))
    return corner + max(by_intercept, by_rows) * (V - corner / by_intercept)


def _row_covariances(f: Array, u: Array, squared_scores: Array, weight: Array) -> list[Array]:
    """Return the covariance that independent rows give, as it is and were they all alike."""
    G, A, C = ((f * weight * by_row) @ f.T for by_row in (1, u, squared_scores))
    mean_u, mean_square = np.average([u, squared_scores], axis=1, weights=weight)
    bread, inverse_G = (np.linalg.pinv(matrix, 1e-10, hermitian=True) for matrix in (A, G))
    return [bread @ C @ bread, mean_square / mean_u**2 * inverse_G]


def _evened(V: Array, actual: Array, if_alike: Array) -> Array:
    """Apply to V the linear map that takes the internal study's `actual` to its `if_alike`.

    A small stratum that is quiet, or rich in events, otherwise passes for a large one, in which a
    discrepancy within the bound would have to be small.
    """
    size = np.trace(inverse(V) @ if_alike)  # of the internal covariance, in units of V
    if not size:  # the internal fit has no residual, so shows nothing to even out
        return V
    # With this added to both, the map leaves alone any direction that the internal study lacks.
    faint = _FAINT * size * V
    ratios, axes = linalg.eigh(actual + faint, if_alike + faint)
    to_alike = np.linalg.solve(axes.T, axes.T / np.sqrt(np.maximum(ratios, _QUIETEST))[:, None])
    return to_alike @ V @ to_alike.T


def _root_of_larger(first: Array, second: Array) -> Array:
    """Return a root of the matrix that, along the two's common axes, equals the larger one."""
    ratios, axes = linalg.eigh(second, first)
    return np.sqrt(np.maximum(ratios, 1))[:, None] * np.linalg.inv(axes)


def _inverse_row_variance(precision: Array, is_intercept: Array, total: float) -> float:
    """Return V⁻¹ over H. The intercepts' entries of H add up to Σu, which is `total`."""
    return np.diag(precision)[is_intercept].sum() / total


def scaled_to_even_rows(
    effect: ExternalEffect, V: Array, mean_u: float
) -> tuple[Array, list[Array]]:
    """Do as `scaled_like_internal` for two arms, where there are no internal rows to go by."""
    total, precision = effect.n_rows * mean_u, inverse(V)
    H = precision / _inverse_row_variance(precision, effect._is_intercept, total)
    return H, [root_of(inverse_moments(V, total, effect._is_intercept, np.inf))]


def scaled_like_internal(
    analysis: Analysis,
    effect: ExternalEffect,
    match: Match,
    cov: Array,
    implied: Array,
    internal: Regression,
) -> tuple[Array, list[Array]]:
    """Give a table H ∝ V⁻¹ with the internal study's mean of u, and a root of each arm's G⁻¹."""
    trial, level = analysis.trial, analysis.s_level
    n_arms = match.arm.max() + 1
    precision = inverse(cov)

    def untreated(rows: Rows) -> Array:
        W = weigh_and_centre(analysis, level, rows)[0] / level.p(rows)[0]
        return W * rows.of(trial.received[0]) * rows.of(trial.y)

    def variances(rows: Rows, k: int) -> Array:
        p = level.p(rows)[k + 1]
        return p * (1 - p)

    def squared_scores(rows: Rows, k: int) -> Array:
        score = times_variance(level.p(rows), internal.residual(rows))[k]
        return (score if internal.baseline is None else score * internal.baseline(rows)) ** 2

    def collect(function: Callable[[Rows], Value]) -> Array:
        return analysis.clusters.collect(function, [0])

    span = trial.spans[0]
    weight = np.ones(span.stop - span.start) if trial.weight is None else trial.weight[span]
    u = np.array([collect(partial(variances, k=k)) for k in range(n_arms)])
    squares = np.array([collect(partial(squared_scores, k=k)) for k in range(n_arms)])
    baseline = 1.0 if internal.baseline is None else collect(internal.baseline)
    risk = trial.mean(collect(untreated), span) if analysis.spec.scale.follows_baseline else 1.0
    mean_u = risk * trial.mean(u, span)
    row_variances = trial.mean(squares, span) / mean_u
    totals = effect.n_rows * mean_u
    if match.is_intercept.sum() == n_arms:
        ratio = _inverse_row_variance(precision, match.is_intercept, totals.sum())
    else:  # no entry is Σu, so match the information per row
        inside = moments(analysis, level, [0], None)[0] * risk / trial.size(0)
        ratio = np.trace(np.linalg.pinv(inside, hermitian=True) @ implied.T @ precision @ implied)
        ratio /= effect.n_rows * len(match.ours)
    # The ratio is 1 over the variance of a row, as the table has it.
    _warn_if_too_precise(effect, np.sqrt(ratio * row_variances.mean()))
    bias, f = [], analysis.f_s.design.columns[:, span]
    for k, total in enumerate(totals):
        own = match.arm == k
        V, intercept = inverse(precision[np.ix_(own, own)]), match.is_intercept[own]
        quietest = row_variances[k] if intercept.any() else min(row_variances[k], 1 / ratio)
        to_table = implied[own, k * len(f) : (k + 1) * len(f)]
        covariances = _row_covariances(f, u[k] * baseline, squares[k], weight)
        evened = _evened(V, *(to_table @ each @ to_table.T for each in covariances))
        # The table's rows may all be alike, or differ as the internal ones do. Allow for either.
        either = (
            inverse_moments(each, total, intercept, max(quietest, _FAINT / ratio))
            for each in (V, evened)
        )
        bias.append(_root_of_larger(*either) @ np.eye(len(own))[own])
    return precision / ratio, bias


def _warn_if_too_precise(effect: ExternalEffect, times: float) -> None:
    if times > _TOO_SMALL:
        warn(
            f"The summary {effect.name!r} has standard errors {times:.2g} times smaller than its "
            f"{effect.n_rows:,} rows could give, were they as noisy as the internal study's. Check "
            "that they are standard errors and not variances, that the outcome is in the same "
            "units, and that n_rows counts the decision points of all participants.",
            TableWarning,
        )


def warn_if_spread_otherwise(effect: ExternalEffect, influence: Array) -> None:
    """Where S is distributed alike, the two studies' standard errors are in proportion."""
    variance = np.sum(influence**2, axis=0)
    ratio, shares = np.log(effect.stderr.to_numpy() ** 2 / variance), influence**2 / variance
    gaps, products = ratio[:, None] - ratio, shares.T @ shares
    noise = np.add.outer(*[np.diag(products)] * 2) - 2 * products  # the variance of our part
    noise *= 1 + len(influence) / effect.n_participants
    critical = -special.ndtri(_LEVEL / (len(ratio) * (len(ratio) - 1)))
    clear = gaps * (gaps**2 > critical**2 * noise)
    if clear.max() > 2 * np.log(_DISPROPORTION):
        high, low = effect.coef.index[list(np.unravel_index(clear.argmax(), clear.shape))]
        warn(
            f"The summary {effect.name!r} has correlation='internal', but its standard error of "
            f"{high!r} relative to {low!r} is {np.exp(clear.max() / 2):.1f} times the internal "
            "study's. So the moderators, the arms or the noise are distributed differently there, "
            "the assumed correlation is likely wrong, and the intervals may be too short. Ask its "
            "authors for the covariance, or give from_table a matrix as correlation.",
            CorrelationWarning,
        )
