"""The check that borrowing did not lose precision."""

from typing import Any

import numpy as np
from scipy import special

from skmrt._messages import listing, silenced, warn
from skmrt._typing import Array
from skmrt.equations.combine import Estimate
from skmrt.equations.dual import total
from skmrt.equations.kept import KeptSums
from skmrt.exceptions import EstimationError, PrecisionWarning
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import UNWEIGHTED, Regression, Weighting, least_squares
from skmrt.fitting.carriers import people_in
from skmrt.fitting.scales import equations_of
from skmrt.inference.intervals import Inference
from skmrt.inference.people import effective_df
from skmrt.results.target import names_by_arm

# A loss is a ratio of standard errors. Sound trials often reach the first limit by chance, so it
# must also pass a one-sided test at 10%. One outlier is a loss that no such test can show.
_CLEAR_LOSS = 1.1
_CLEAR_Z = 1.28
_GROSS_LOSS = 1.25
_SCREEN = 1.05  # of variances; it stops short of a clear loss, since the screen is a rough one
_NOISIER = 1.3  # ratio of variances that is named as the cause; it about gives a clear loss
_TINY_STUDY = 10  # participants, below which a standard error is itself uncertain by a quarter
_ROUNDING = 1e-9  # relative to the outcome: residuals this small mean an exact fit


def _likely_cause(analysis: Analysis, shared: Regression, own: Regression, can_weight: bool) -> str:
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
        and noise(shared, analysis.internal) > _NOISIER * inside
    ):
        return (
            "The likely cause is that the studies' outcomes differ in level, or in how they depend "
            "on the controls. Set controls_by_study=True."
        )
    seems_noisier = bool(analysis.external) and noise(shared, analysis.external) > _NOISIER * inside
    n_internal = np.count_nonzero(trial.participant_study == 0)
    if n_internal < _TINY_STUDY and not seems_noisier:
        return (
            f"The internal study has only {n_internal} participants, so its own standard error is "
            "itself uncertain, and may be small by chance. Nothing need be wrong with the other "
            "study. Keep the analysis that you planned, and report both."
        )
    is_noisier = seems_noisier or not analysis.external  # a summary shows no other cause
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


def _roughly_alone(analysis: Analysis) -> Array:
    """Return the internal study's own sandwich variances by WCLS, with the controls held fixed.

    That takes two short passes. Over the squared mean, it is a guide to a relative risk's too.
    """
    fit, design = least_squares(analysis, analysis.r_level, [0], UNWEIGHTED), analysis.f_r.design
    scores, jacobians = fit.block.linearise(fit.unknowns, lambda rows: rows.of(design.columns))
    to_raw = np.kron(np.eye(len(fit.unknowns)), design.to_raw)
    variances = np.sum((scores @ np.linalg.solve(jacobians[0].T, to_raw.T)) ** 2, axis=0)
    if analysis.spec.scale.follows_baseline:
        return variances / analysis.trial.y[analysis.trial.spans[0]].mean() ** 2
    return variances


def _on_internal_rows(analysis: Analysis) -> tuple[Regression, str]:
    """Fit the internal rows alone, and say how if there was a choice.

    No learner is trained again. The other studies may have spoilt it, so the fit with its
    predictions competes with the fit without them.
    """
    equations, spec = equations_of(analysis), analysis.spec
    ways = {"": equations.regress_without_learners}
    if spec.outcome_model is not None:
        ways = {
            ", with no outcome_model": equations.regress_without_learners,
            ", with the outcome_model that all studies trained": equations.regress,
        }
    with silenced():
        fits = {
            how: regress(
                analysis, analysis.r_level, analysis.internal, Weighting(kept=KeptSums(np.ones(1)))
            )
            for how, regress in ways.items()
        }
        variances = {how: np.sum(fit.phi(spec.cov_type) ** 2) for how, fit in fits.items()}
    how = min(variances, key=variances.__getitem__)
    return fits[how], how


def _is_exact(analysis: Analysis, own: Regression) -> bool:
    """Tell whether the internal fit has no residual, so that its standard errors are rounding."""
    trial, span = analysis.trial, analysis.trial.spans[0]
    error = analysis.clusters.collect(own.error, analysis.internal)[trial.seen[span]]
    return bool(np.abs(error).max() < _ROUNDING * np.abs(trial.y[span]).max())


def _half_widths(analysis: Analysis, inference: Inference) -> tuple[Array, Array]:
    """Return the half-widths of 95% intervals in standard errors: borrowing, and alone."""
    n_coefficients = len(inference.coef) + analysis.g.design.rank
    own_df: Any = max(np.count_nonzero(analysis.trial.participant_study == 0) - n_coefficients, 1)
    if inference.people:
        own_df = effective_df(own_df, people_in(analysis, analysis.internal, None).count())
    stderr = np.maximum(inference.stderr, 1e-300)
    return inference.margin(0.05) / stderr, -special.stdtrit(own_df, 0.025) * np.ones(len(stderr))


def warn_if_less_precise(
    analysis: Analysis,
    estimate: Estimate,
    inference: Inference,
    shared: Regression,
    can_weight: bool,
) -> None:
    """Warn where the internal study alone has clearly smaller standard errors.

    Under a bound an interval also allows for bias, so the lengths of the intervals are compared.
    """
    spec, study = analysis.spec, analysis.trial.participant_study
    phi = estimate.phi(spec.cov_type)
    unit = np.ones(len(estimate.coef))
    measure = "standard error of"
    if spec.is_bounded:
        reach, own_reach = _half_widths(analysis, inference)
        phi = phi * reach / own_reach
        unit = 2 * own_reach
        measure = "95% interval of length"
    ours = np.sum(phi**2, axis=0)
    try:
        if spec.outcome_model is None and (ours < _SCREEN * _roughly_alone(analysis)).all():
            return
        own, how = _on_internal_rows(analysis)
    except (EstimationError, np.linalg.LinAlgError):
        return
    alone = own.estimate.phi(spec.cov_type)
    theirs = np.sum(alone**2, axis=0)
    # A variance is a sum over participants, so their scatter says what gap chance could give.
    gaps = phi[: len(alone)] ** 2 - alone**2
    chance = sum(gaps[study == s].var(axis=0) * np.sum(study == s) for s in analysis.all_studies)
    is_clear = (ours - theirs > _CLEAR_Z * np.sqrt(chance)) | (ours > _GROSS_LOSS**2 * theirs)
    lost = (ours > _CLEAR_LOSS**2 * theirs) & is_clear & (theirs > 0)
    if lost.any() and not _is_exact(analysis, own):
        j = int(np.argmax(lost * ours / np.where(lost, theirs, 1)))
        name = names_by_arm(analysis.trial.arms.labels, analysis.f_r.design.names)[j]
        borrowed, unborrowed = unit[j] * np.sqrt([ours[j], theirs[j]])
        warn(
            f"Borrowing lost precision: {listing([name])} has a {measure} {borrowed:.3g}, against "
            f"about {unborrowed:.3g} from the internal study alone{how}. "
            + _likely_cause(analysis, shared, own, can_weight),
            PrecisionWarning,
        )
