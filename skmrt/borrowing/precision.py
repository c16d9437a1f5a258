"""Checks of a finished fit against a simpler one."""

import numpy as np

from skmrt._messages import listing, silenced, warn
from skmrt._typing import Array
from skmrt.borrowing.equation import Pooled
from skmrt.equations.combine import Estimate, distinct_directions
from skmrt.equations.dual import total
from skmrt.exceptions import EstimationError, PrecisionWarning, WeightingWarning
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import UNWEIGHTED, Regression, least_squares
from skmrt.fitting.risk_blocks import log_linear
from skmrt.inference.intervals import DIFFERENCE
from skmrt.inference.testing import TestResult, chi_square_test, wald_test
from skmrt.results.target import names_by_arm

_DISAGREEMENT_LEVEL = 0.01
_CLEAR_LOSS = 1.1  # ratio of standard errors
_CLEAR_Z = 1.28
_SCREEN = 0.85  # of the standard error that the internal rows would give if independent
_SCREENED_ROWS = 2000
_WIDEST_STEP = 13  # too thin a sample misses heavy tails, and so rules out nothing


def weighting_test(fit: Pooled, df: float) -> TestResult:
    """Compare β_r with the one that the same λ gives without the variance model."""
    pooling, cov_type = fit.pooling, fit.pooling.analysis.spec.cov_type
    plain = fit.first if (fit.weights == 1).all() else pooling.fit(fit.weights)
    weighted = fit.estimate
    with silenced():
        unweighted = plain.estimate
    directions = distinct_directions(unweighted, weighted)
    phi = (weighted.phi(cov_type) - unweighted.phi(cov_type)) @ directions
    if not directions.size:
        return chi_square_test(0.0, 0)
    bias = [root @ directions for root in (*(fit.bias or ()), *(plain.bias or ()))]
    test = wald_test((weighted.coef - unweighted.coef) @ directions, phi, df, bias=bias)
    if test.pvalue < _DISAGREEMENT_LEVEL:
        warn(
            f"The fits with and without variance_model disagree ({test}). They differ when the "
            "model of the effect is wrong, and the weighted fit then leans on the quiet rows. Add "
            "the missing terms to shared_moderators (see skmrt.diagnostics.residuals), or leave "
            "variance_model out.",
            WeightingWarning,
        )
    return test


def _may_have_lost(analysis: Analysis, phi: Array) -> bool:
    """Rule out most fits with a least-squares fit to a sample of the internal rows."""
    trial, n_rows = analysis.trial, analysis.trial.spans[0].stop
    rows = np.arange(0, n_rows, min(1 + n_rows // _SCREENED_ROWS, _WIDEST_STEP))
    rows = rows[trial.seen[rows]]
    f, y, received = analysis.f_r.design.columns[:, rows], trial.y[rows], trial.received[:, rows]
    x = np.vstack([analysis.g.design.columns[:, rows], *(a * f for a in received[1:])])
    error = y - np.linalg.lstsq(x @ x.T, x @ y, rcond=1e-10)[0] @ x
    if np.abs(error).max() < 1e-9 * np.abs(y).max():  # both standard errors are rounding
        return False
    if analysis.spec.scale != DIFFERENCE:
        error /= y.mean() or 1
    shares = np.maximum(received.mean(axis=1), 1 / len(rows))
    gain = analysis.f_r.design.to_raw @ np.linalg.pinv(f @ f.T, hermitian=True)
    variance = np.kron(1 / shares[1:] + 1 / shares[0], (gain @ f) ** 2 @ error**2)
    # With many participants, chance cannot take the clustered variance far below that one.
    screen = max(_SCREEN, 1 - 3 / np.sqrt(np.count_nonzero(trial.participant_study == 0)))
    return bool((np.sum(phi**2, axis=0) > screen**2 * variance * len(rows) / n_rows).any())


def _likely_cause(analysis: Analysis, pooled: Regression, own: Regression, can_weight: bool) -> str:
    trial, clusters = analysis.trial, analysis.clusters

    def noise(fit: Regression, studies: tuple[int, ...]) -> float:
        squares = clusters.collect(
            lambda r: fit.error(r) ** 2 * total([1 / p for p in analysis.p_h(r)]), studies
        )
        return float(squares[trial.seen[trial.in_studies(studies)]].mean())

    inside = noise(own, analysis.internal)
    if (
        analysis.external
        and not analysis.spec.controls_by_study
        and noise(pooled, analysis.internal) > 1.3 * inside
    ):
        return (
            "The likely cause is that the studies' outcomes differ in level, or in how they depend "
            "on the controls. Set controls_by_study=True."
        )
    is_noisier = not analysis.external or noise(pooled, analysis.external) > 1.3 * inside
    cause = (
        "The likely cause is that the external outcomes are noisier, or one arm is rarer there."
        if is_noisier
        else "The likely cause is a few external participants with much influence (see "
        "skmrt.plotting.plot_influence), or poor overlap."
    )
    if is_noisier and can_weight:
        return f"{cause} Set variance_model='auto'."
    if is_noisier and analysis.spec.scale == DIFFERENCE and analysis.spec.variance_model is None:
        return f"{cause} Use PWCLS with variance_model='auto'."
    return f"{cause} Leave out the study that is at fault, or do not borrow."


def warn_if_less_precise(
    analysis: Analysis, estimate: Estimate, pooled: Regression, can_weight: bool
) -> None:
    """Warn where the internal study alone has clearly smaller standard errors."""
    spec, study = analysis.spec, analysis.trial.participant_study
    phi = estimate.phi(spec.cov_type)
    if not _may_have_lost(analysis, phi):
        return
    try:  # with no learner, which the other studies have trained
        with silenced():
            regress = least_squares if spec.scale == DIFFERENCE else log_linear
            own = regress(analysis, analysis.r_level, analysis.internal, UNWEIGHTED)
            alone = own.estimate.phi(spec.cov_type)
    except EstimationError:
        return
    ours, theirs = np.sum(phi**2, axis=0), np.sum(alone**2, axis=0)
    gaps = phi[: len(alone)] ** 2 - alone**2
    chance = sum(gaps[study == s].var(axis=0) * np.sum(study == s) for s in analysis.all_studies)
    lost = (
        (ours > _CLEAR_LOSS**2 * theirs)
        & (ours - theirs > _CLEAR_Z * np.sqrt(chance))
        & (theirs > 0)
    )
    if lost.any():
        j = int(np.argmax(lost * ours / np.where(lost, theirs, 1)))
        name = names_by_arm(analysis.trial.arms.labels, analysis.f_r.design.names)[j]
        warn(
            f"Borrowing lost precision: {listing([name])} has a standard error of "
            f"{np.sqrt(ours[j]):.3g}, against {np.sqrt(theirs[j]):.3g} from the internal study "
            f"alone. {_likely_cause(analysis, pooled, own, can_weight)}",
            PrecisionWarning,
        )
