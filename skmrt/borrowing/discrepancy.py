"""The check that no source's own estimate refutes its bound, or repeats another's."""

import itertools
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, special

from skmrt._messages import listing, silenced, warn
from skmrt._typing import Array
from skmrt.borrowing.equation import SharedFit
from skmrt.borrowing.linearised import Linearised
from skmrt.borrowing.sources import Source, Summary
from skmrt.exceptions import CodingWarning, DiscrepancyWarning, EstimationError
from skmrt.inference.degrees import satterthwaite_df
from skmrt.inference.testing import wald_test

_LEVEL = 0.001  # for each source: the advice is to give up borrowing, so it must rarely be wrong
_LEVEL_OF_ALL = 0.01  # where there are many
_SCREEN_LEVEL = 0.02  # far above those, since the screen is a first-order one
_TOO_CLOSE = 0.05  # for all summaries together; other controls move an estimate a little
_ALIKE = 1.25  # ratio of the standard errors of one study under two sets of controls
_NULL = 1e-9  # relative size that is rounding


@dataclass(frozen=True, eq=False)
class _Own:
    """One source's estimate of β_s, on the design's basis."""

    theta: Array
    phi: Array  # a root of its covariance
    unknown: Array  # as columns, the directions that it does not determine
    n_participants: int


def _inverse_and_null(H: Array) -> tuple[Array, Array]:
    u, s, vt = np.linalg.svd(H)
    known = s > _NULL * s[0]
    return vt[known].T / s[known] @ u[:, known].T, vt[~known].T


def common_directions(first_unknown: Array, second_unknown: Array) -> Array:
    """Return, as columns, the combinations of β_s that two sources both determine."""
    unknown = np.hstack([first_unknown, second_unknown])
    return linalg.null_space(unknown.T, 1e-6) if unknown.size else np.eye(len(unknown))


def _of_summary(summary: Summary) -> _Own:
    inverse, unknown = _inverse_and_null(summary.H)
    return _Own(inverse @ summary.pull, summary.noise @ inverse, unknown, summary.n_participants)


def _to_first_order(fit: SharedFit, sums: Linearised, study: int) -> _Own:
    f_s = sums.added < 0
    scores = sums.scores[fit.equation.analysis.trial.participant_study == study][:, f_s]
    inverse, unknown = _inverse_and_null(sums.jacobians[study][f_s][:, f_s])
    moves = scores @ inverse.T
    return _Own(fit.tau.theta + moves.sum(axis=0), moves - moves.mean(axis=0), unknown, len(moves))


def _refitted(own: SharedFit, study: int) -> _Own:
    with silenced():
        phi = own.tau.phi("jackknife")[own.equation.analysis.trial.participant_study == study]
    return _Own(own.tau.theta, phi, own.unknown, len(phi))


def _tail(source: _Own, other: _Own) -> float:
    """Return the chance that independent estimates of one effect differ by more than these."""
    common = common_directions(source.unknown, other.unknown)
    if not common.size:
        return np.nan
    gap = (source.theta - other.theta) @ common
    phi = np.vstack([source.phi, other.phi]) @ common
    statistic = gap @ np.linalg.lstsq(phi.T @ phi, gap, rcond=None)[0]
    return float(special.chdtrc(len(gap), statistic))


def _are_twins(source: _Own, other: _Own, level: float) -> bool:
    common = common_directions(source.unknown, other.unknown)
    low, high = sorted(float(np.linalg.norm(own.phi @ common)) for own in (source, other))
    return 1 - _tail(source, other) < level and high < _ALIKE * low


def warn_of_a_repeated_study(fit: SharedFit) -> None:
    """Warn of a summary that has exactly the size of a study in X.

    Where everyone has equally many rows, one design can give two trials one size. Their estimates
    must then also be closer than independent ones would be.
    """
    equation, trial = fit.equation, fit.equation.analysis.trial
    summaries = zip(equation.analysis.spec.external_effects, fit.summaries, strict=True)
    own = cache(lambda study: _refitted(equation.alone(study), study))
    level = _TOO_CLOSE / max(len(fit.summaries), 1)
    for (effect, summary), (study, counts) in itertools.product(
        summaries, enumerate(trial.counts())
    ):
        if (counts["participants"], counts["rows"]) != (effect.n_participants, effect.n_rows):
            continue
        is_even = not np.ptp(trial.lengths[trial.participant_study == study])
        with suppress(EstimationError):
            if is_even and not _are_twins(_of_summary(summary), own(study), level):
                continue
        warn(
            f"The summary {effect.name!r} has exactly the size of study {counts['study']!r} in X: "
            f"{effect.n_participants:,} participants and {effect.n_rows:,} rows. If it is of the "
            "same people, they are counted twice and the intervals are too short. Pass their rows "
            "or their summary, and not both.",
            CodingWarning,
        )


def _pvalue(fit: SharedFit, number: int, internal: _Own) -> float:
    """Test a source against the internal study, allowing for the worst that its bound permits."""
    equation = fit.equation
    term: Source = fit.sources[number]
    if isinstance(term, Summary):
        source = _of_summary(term)
    else:
        own = equation.alone(number, fit.rows)
        source = _refitted(own, number)
        term = own.sources[number]
    common = common_directions(source.unknown, internal.unknown)
    rank = common.shape[1]
    if min(source.n_participants, internal.n_participants) <= rank:
        return 1.0  # a study's covariance would be singular, so its estimate would seem exact
    phi = np.vstack([internal.phi, source.phi]) @ common
    if np.abs(phi).max() < _NULL * np.abs(internal.theta).max():
        return 1.0  # the fit has no residual
    side = np.repeat([0, 1], [len(internal.phi), len(source.phi)])
    # Hotelling's scaling: the covariance is estimated, and a level of 0.001 lies far in the tail.
    df = satterthwaite_df(phi, side, {1: source.n_participants})
    phi = phi * np.sqrt((df + rank - 1) / df)
    gain = equation.analysis.bounds[number] * _inverse_and_null(term.H)[0] @ common
    bias = [root @ gain for root in term.bias]
    return wald_test((source.theta - internal.theta) @ common, phi, df, bias=bias).pvalue


def warn_of_discrepancy(fit: SharedFit, sums: Linearised) -> None:
    """Warn where a source in use differs from the internal study beyond its bound and chance."""
    equation = fit.equation
    in_use = np.flatnonzero(fit.lambdas)[1:].tolist()

    def roughly(number: int) -> _Own:
        if isinstance(source := fit.sources[number], Summary):
            return _of_summary(source)
        return _to_first_order(fit, sums, number)

    internal = roughly(0)
    suspects = [number for number in in_use if _tail(roughly(number), internal) < _SCREEN_LEVEL]
    refuted = {}
    refit_internal = cache(lambda: _refitted(equation.alone(0, fit.rows), 0))
    for number in suspects:
        try:
            pvalue = _pvalue(fit, number, refit_internal())
        except EstimationError:  # too small a study to be fitted alone
            continue
        if pvalue < min(_LEVEL, _LEVEL_OF_ALL / len(in_use)):
            refuted[fit.sources[number].name] = pvalue
    if not refuted:
        return
    if equation.analysis.spec.is_bounded:
        allowed = "max_discrepancy and chance allow"
        fix = "Report that the bound was refuted, and rely on the internal study's own interval."
    else:
        allowed = "chance allows"
        fix = "Add the moderator that explains it, or leave that study out."
    warn(
        f"The effect given the shared moderators in study {listing(refuted)} differs from the "
        f"internal study's by more than {allowed} (p = {min(refuted.values()):.2g}), so the "
        "estimate is likely biased. A wrong formula for those moderators can cause this too. "
        f"{fix} See skmrt.diagnostics.shared_effects_test.",
        DiscrepancyWarning,
    )
