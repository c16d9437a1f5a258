"""The components that tilted external studies give, and their combination."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import linalg

from skmrt._messages import listing, warn
from skmrt._typing import Array
from skmrt.equations.clusters import Rows
from skmrt.equations.combine import Combination, Estimate, combine_averaged
from skmrt.equations.dual import Value
from skmrt.exceptions import EstimationError, TiltBiasWarning
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import Effect, Regression, Weighting, minus, solve_gaps, wcls
from skmrt.fitting.requirements import require_participants

_TOLERATED_BIAS = 0.3  # standard errors; such a bias costs a 95% interval one point


def _augmented(analysis: Analysis, tau: Regression, study: int) -> Effect:
    """Solve ``(1 − I) o σ² (Ỹ − τ) f_r + I σ² (τ − f_r'β_r) f_r``: the paper's equation 7."""
    require_participants(analysis, [study])
    odds = analysis.tilts[study].odds

    def gaps(rows: Rows, own: list[Value]) -> list[Value]:
        if rows.study == study:
            return [odds(rows) * residual for residual in tau.residual(rows)]
        return minus(tau(rows), own)

    return solve_gaps(analysis, analysis.r_level, (*analysis.internal, study), gaps)


def augmented(analysis: Analysis, tau: Regression) -> dict[str, Estimate]:
    """Return each external study's augmented estimate."""
    return {
        analysis.component_name(s): _augmented(analysis, tau, s).estimate for s in analysis.tilts
    }


def has_cross_fitted_tilt(analysis: Analysis) -> bool:
    """Tell whether some odds are cross-fitted. Tilted WCLS then has no valid variance."""
    return any(tilt.cross_fitted for tilt in analysis.tilts.values())


def tilted(analysis: Analysis, tau: Callable[[], Regression]) -> dict[str, Estimate]:
    """Fit WCLS on each external study, weighted by its odds, or else the augmented equation."""
    if has_cross_fitted_tilt(analysis):
        return augmented(analysis, tau())
    # Section 4.1, step 3: equation 2 with the weight oW.
    return {
        analysis.component_name(study): wcls(
            analysis, analysis.r_level, [study], Weighting(tilt.odds)
        ).estimate
        for study, tilt in analysis.tilts.items()
    }


def combine_tilted(
    analysis: Analysis, components: Mapping[str, Estimate], rule: str
) -> Combination:
    """Combine, with the external studies averaged first by their effective numbers of rows."""
    sizes = {analysis.component_name(study): tilt.size for study, tilt in analysis.tilts.items()}
    return combine_averaged(components, sizes, rule, analysis.spec.cov_type)


def warn_of_tilt_bias(
    analysis: Analysis, tau: Callable[[], Regression], found: Combination
) -> None:
    """Warn where Σ weights · (Γ_j − Γ) β_s, the bias that the tilts leave, is not negligible."""
    if has_cross_fitted_tilt(analysis) or analysis.f_s.design.rank == analysis.f_r.design.rank:
        return  # the augmented components correct for it, or there is nothing beyond R to match

    def projection(study: int, weighting: Weighting) -> Array:
        effect = solve_gaps(
            analysis,
            analysis.r_level,
            [study],
            lambda rows, own: minus(shared(rows), own),
            weighting,
        )
        return np.concatenate([beta.coef for beta in effect.unknowns])

    try:
        shared = tau()
    except EstimationError:  # ET itself needs no model of the effect given S
        return
    internal = projection(0, Weighting())
    bias = sum(
        found.weights[analysis.component_name(s)] @ (projection(s, Weighting(t.odds)) - internal)
        for s, t in analysis.tilts.items()
    )
    stderr = linalg.norm(found.estimate.phi(analysis.spec.cov_type), axis=0)
    worst = int(np.argmax(np.abs(bias) / np.where(stderr > 0, stderr, np.inf)))
    if abs(size := np.asarray(bias)[worst]) > _TOLERATED_BIAS * stderr[worst] > 0:
        names = analysis.f_r.design.names
        advice = analysis.unless_miscoded(
            "Use PWCLS or DRWCLS, which do not rest on the tilt alone, or give "
            "density_ratio_model the terms that skmrt.diagnostics.overlap flags."
        )
        warn(
            "The tilt leaves the studies apart in the shared moderators, which likely biases "
            f"{listing([names[worst % len(names)]])} by {size:+.3g}, or "
            f"{abs(size) / stderr[worst]:.1f} standard errors. {advice}",
            TiltBiasWarning,
        )
