"""An ExternalEffect as a term of the S-level equation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, special

from skmrt._messages import listing, warn
from skmrt._typing import Array
from skmrt.borrowing.tradeoff import Contribution, root_of
from skmrt.equations.clusters import Rows
from skmrt.exceptions import CorrelationWarning
from skmrt.external.effect import ExternalEffect
from skmrt.external.matching import Match, match_columns
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import weigh_and_centre
from skmrt.fitting.information import moments
from skmrt.formulas.portable import require_portable
from skmrt.inference.intervals import DIFFERENCE
from skmrt.results.target import names_by_arm

_LEVEL = 0.01  # for all pairs of coefficients together
_DISPROPORTION = 1.2  # of standard errors


def _inverse(matrix: Array) -> Array:
    scale = np.outer(*[np.sqrt(np.diag(matrix))] * 2)
    return np.linalg.inv(matrix / scale) / scale


@dataclass(frozen=True, eq=False)
class Matched:
    """A summary's coefficients b, which estimate ``implied @ θ`` but for the `free` directions.

    θ is β_s on the borrower's basis.
    """

    effect: ExternalEffect
    match: Match
    implied: Array
    free: Array
    cov: Array
    H: Array
    bias: list[Array]  # how far a discrepancy of size 1 moves b, as a root for each arm

    def contribution(self, by_precision: bool) -> Contribution:
        """Weigh b by H, or by its precision where the rows are weighted by theirs."""
        H = _inverse(self.cov) if by_precision else self.H
        if self.free.size:
            H = H - H @ self.free @ np.linalg.solve(self.free.T @ H @ self.free, self.free.T @ H)
        gain = H @ self.implied
        return Contribution(
            self.implied.T @ gain, [root @ gain for root in self.bias],
            self.effect.coef.to_numpy() @ gain, root_of(self.cov) @ gain,
        )  # fmt: skip


def _check_kind(analysis: Analysis, effect: ExternalEffect, arms: list[str]) -> None:
    who, scale = f"The summary {effect.name!r}", analysis.spec.scale
    if effect.scale != scale:
        raise ValueError(
            f"{who} is on the scale {effect.scale!r}, but this estimator's is {scale!r}. Use "
            "PWCLS for a difference and PEMEE for a log relative risk."
        )
    if effect._fields["arms"] not in (None, arms):
        raise ValueError(
            f"{who} has the arms {listing(effect._fields['arms'])}, the reference first, but A "
            f"has {listing(arms)}. Give A the same labels and the same `reference`."
        )
    if analysis.data.study is not None and effect.name in map(str, analysis.trial.studies):
        raise ValueError(
            f"{who} has the name of a study in X. If it is that study, pass its rows or its "
            "summary and not both; otherwise rename one."
        )


def _scaled_like_internal(
    analysis: Analysis, effect: ExternalEffect, match: Match, precision: Array, implied: Array
) -> tuple[Array, list[Array]]:
    """Give a table H ∝ V⁻¹ with the internal study's mean of u, and M = (Σu) H."""
    trial, n_arms = analysis.trial, match.arm.max() + 1

    def untreated(rows: Rows) -> Array:
        level = analysis.s_level
        W = weigh_and_centre(analysis, level, rows)[0] / level.p(rows)[0]
        return W * rows.of(trial.received[0]) * rows.of(trial.y)

    def variances(rows: Rows, k: int) -> Array:
        p = analysis.s_level.p(rows)[k + 1]
        return p * (1 - p)

    def mean(function: Callable[[Rows], Array]) -> float:
        return trial.mean(analysis.clusters.collect(function, [0]), trial.spans[0])

    risk = 1.0 if effect.scale == DIFFERENCE else mean(untreated)
    totals = [effect.n_rows * risk * mean(partial(variances, k=k)) for k in range(n_arms)]
    if match.is_intercept.sum() == n_arms:
        H = precision * sum(totals) / np.diag(precision)[match.is_intercept].sum()
    else:  # no entry is Σu, so match the information per row
        inside = moments(analysis, analysis.s_level, [0], None)[0] * risk / trial.size(0)
        ratio = np.trace(np.linalg.pinv(inside, hermitian=True) @ implied.T @ precision @ implied)
        H = precision * effect.n_rows * len(match.ours) / ratio
    bias = []
    for k, total in enumerate(totals):
        own = match.arm == k
        bias.append(root_of(total * _inverse(H[np.ix_(own, own)])) @ np.eye(len(H))[own])
    return H, bias


def _warn_if_spread_otherwise(effect: ExternalEffect, influence: Array) -> None:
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


def match_summary(
    analysis: Analysis, effect: ExternalEffect, internal_phi: Callable[[], Array]
) -> Matched:
    """Line a summary up with S. `internal_phi` gives the internal rows' own influence on θ."""
    fields, design, labels = effect._fields, analysis.f_s.design, analysis.trial.arms.labels
    _check_kind(analysis, effect, arms := list(map(str, labels)))
    require_portable(analysis.f_s.encoder)
    match = match_columns(
        fields, analysis.f_s.encoder, names_by_arm(labels, design.kept_names), arms
    )
    analysis.notes.extend(match.notes)
    to_raw = np.kron(np.eye(len(labels) - 1), design.to_raw[design.kept])
    implied = np.linalg.pinv(match.theirs).round(12) @ match.ours @ to_raw
    free = linalg.null_space(match.theirs)
    if fields["cov"] is not None:
        cov = np.array(fields["cov"])
    else:
        influence = internal_phi() @ implied.T
        phi = influence / np.maximum(np.linalg.norm(influence, axis=0), 1e-300)
        if free.size or np.linalg.matrix_rank(phi, 1e-7) < len(implied):
            raise ValueError(
                f"The summary {effect.name!r} has correlation='internal', but the internal study "
                "cannot estimate all of its coefficients. Give from_table a matrix as correlation."
            )
        cov = phi.T @ phi * np.outer(*[fields["stderr"]] * 2)
        inside = analysis.trial.participant_study == 0
        _warn_if_spread_otherwise(effect, influence[inside])
    if fields["H"] is None:
        H, bias = _scaled_like_internal(analysis, effect, match, _inverse(cov), implied)
    else:
        H = np.array(fields["H"])
        bias = [root_of(np.array(M)) @ _inverse(H) for M in fields["M"]]
    return Matched(effect, match, implied, free, cov, H, bias)
