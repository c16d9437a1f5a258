"""The check that borrowing did not lose precision."""

import numpy as np

from skmrt._messages import listing, silenced, warn
from skmrt._typing import Array
from skmrt.equations.combine import Estimate
from skmrt.equations.dual import total
from skmrt.exceptions import EstimationError, PrecisionWarning
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import UNWEIGHTED, Regression
from skmrt.fitting.scales import equations_of
from skmrt.results.target import names_by_arm

_CLEAR_LOSS = 1.1  # ratio of standard errors
_CLEAR_Z = 1.28
_GROSS_LOSS = 1.25  # one outlier is a loss, though no test on participants can show it
_SCREEN = 0.95


def _may_have_lost(analysis: Analysis, phi: Array) -> bool:
    """Rule out most fits with ordinary least squares on the internal rows."""
    trial, span = analysis.trial, analysis.trial.spans[0]
    f, y, received = analysis.f_r.design.columns[:, span], trial.y[span], trial.received[:, span]
    x = np.vstack([analysis.g.design.columns[:, span], *(a * f for a in received[1:])])
    if trial.observed is not None:
        x *= trial.observed[span]
    inverse = np.linalg.pinv(x @ x.T, 1e-10, hermitian=True)
    error = y - inverse @ (x @ y) @ x
    if np.abs(error).max() < 1e-9 * np.abs(y).max():  # both standard errors are rounding
        return False
    if analysis.spec.scale.follows_baseline:
        error /= y.mean() or 1
    to_raw = np.kron(np.eye(len(received) - 1), analysis.f_r.design.to_raw)
    lengths = trial.lengths[trial.participant_study == 0]
    moves = to_raw @ inverse[-to_raw.shape[1] :] @ x * error
    own = np.add.reduceat(moves, np.cumsum(lengths) - lengths, axis=1)
    return bool((np.sum(phi**2, axis=0) > _SCREEN**2 * np.sum(own**2, axis=1)).any())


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
    bound = "" if analysis.spec.is_bounded else " Under max_discrepancy, such a study counts less."
    cause += bound
    if is_noisier and can_weight:
        return f"{cause} Set variance_model='auto'."
    if is_noisier and analysis.spec.scale.has_units and analysis.spec.variance_model is None:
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
            regress = equations_of(analysis).regress_without_learners
            own = regress(analysis, analysis.r_level, analysis.internal, UNWEIGHTED)
            alone = own.estimate.phi(spec.cov_type)
    except EstimationError:
        return
    ours, theirs = np.sum(phi**2, axis=0), np.sum(alone**2, axis=0)
    gaps = phi[: len(alone)] ** 2 - alone**2
    chance = sum(gaps[study == s].var(axis=0) * np.sum(study == s) for s in analysis.all_studies)
    is_clear = (ours - theirs > _CLEAR_Z * np.sqrt(chance)) | (ours > _GROSS_LOSS**2 * theirs)
    lost = (ours > _CLEAR_LOSS**2 * theirs) & is_clear & (theirs > 0)
    if lost.any():
        j = int(np.argmax(lost * ours / np.where(lost, theirs, 1)))
        name = names_by_arm(analysis.trial.arms.labels, analysis.f_r.design.names)[j]
        warn(
            f"Borrowing lost precision: {listing([name])} has a standard error of "
            f"{np.sqrt(ours[j]):.3g}, against {np.sqrt(theirs[j]):.3g} from the internal study "
            f"alone. {_likely_cause(analysis, pooled, own, can_weight)}",
            PrecisionWarning,
        )
