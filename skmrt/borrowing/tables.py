"""What a published table leaves out, filled in with the internal study's help."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from skmrt._messages import warn
from skmrt._typing import Array
from skmrt.equations.clusters import Rows
from skmrt.equations.combine import root_of
from skmrt.exceptions import CorrelationWarning, TableWarning
from skmrt.external.effect import ExternalEffect
from skmrt.external.matching import Match
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import Regression, times_variance, weigh_and_centre
from skmrt.fitting.information import moments

_LEVEL = 0.01  # for all pairs of coefficients together
_DISPROPORTION = 1.2  # of standard errors
_TOO_SMALL = 3  # times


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


def scaled_like_internal(
    analysis: Analysis,
    effect: ExternalEffect,
    match: Match,
    precision: Array,
    implied: Array,
    internal: Regression,
) -> tuple[Array, list[Array]]:
    """Give a table H ∝ V⁻¹ with the internal study's mean of u, and a root of each arm's G⁻¹."""
    trial, level, n_arms = analysis.trial, analysis.s_level, match.arm.max() + 1

    def untreated(rows: Rows) -> Array:
        W = weigh_and_centre(analysis, level, rows)[0] / level.p(rows)[0]
        return W * rows.of(trial.received[0]) * rows.of(trial.y)

    def variances(rows: Rows, k: int) -> Array:
        p = level.p(rows)[k + 1]
        return p * (1 - p)

    def squared_scores(rows: Rows, k: int) -> Array:
        score = times_variance(level.p(rows), internal.residual(rows))[k]
        return (score if internal.baseline is None else score * internal.baseline(rows)) ** 2

    def mean(function: Callable[[Rows], Array]) -> float:
        return trial.mean(analysis.clusters.collect(function, [0]), trial.spans[0])

    risk = mean(untreated) if analysis.spec.scale.follows_baseline else 1.0
    mean_u = np.array([risk * mean(partial(variances, k=k)) for k in range(n_arms)])
    row_variances = [mean(partial(squared_scores, k=k)) for k in range(n_arms)] / mean_u
    totals = effect.n_rows * mean_u
    if match.is_intercept.sum() == n_arms:
        ratio = np.diag(precision)[match.is_intercept].sum() / totals.sum()
    else:  # no entry is Σu, so match the information per row
        inside = moments(analysis, level, [0], None)[0] * risk / trial.size(0)
        ratio = np.trace(np.linalg.pinv(inside, hermitian=True) @ implied.T @ precision @ implied)
        ratio /= effect.n_rows * len(match.ours)
    # The ratio is 1 over the variance of a row, as the table has it.
    _warn_if_too_precise(effect, np.sqrt(ratio * row_variances.mean()))
    bias = []
    for k, total in enumerate(totals):
        own = match.arm == k
        V = inverse(precision[np.ix_(own, own)])
        has_intercept = match.is_intercept[own].any()
        quietest = row_variances[k] if has_intercept else min(row_variances[k], 1 / ratio)
        moments_k = inverse_moments(V, total, match.is_intercept[own], max(quietest, 1e-12 / ratio))
        bias.append(root_of(moments_k) @ np.eye(len(own))[own])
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
            "study's. So the moderators are distributed differently there, the assumed correlation "
            "is likely wrong, and the intervals may be too short. Ask its authors for the "
            "covariance, or give from_table a matrix as correlation.",
            CorrelationWarning,
        )
