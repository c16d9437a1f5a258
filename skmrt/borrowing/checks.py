"""Run the checks of an S-level fit, from one pass over its rows."""

import numpy as np

from skmrt._messages import listing, note
from skmrt.borrowing.discrepancy import warn_of_a_repeated_study, warn_of_discrepancy
from skmrt.borrowing.equation import SharedFit
from skmrt.borrowing.linearised import linearise
from skmrt.borrowing.misfit import Refit, warn_of_misfit
from skmrt.borrowing.projection import Projection
from skmrt.equations.combine import Estimate


def check_shared_effect(
    relied_on: SharedFit | None,
    in_doubt: SharedFit | None,
    estimate: Estimate,
    projection: Projection | None,
    refit: Refit,
) -> None:
    """Check the formula of the fit that a method relies on, and the sources of one in doubt.

    Where both are given, they are the same fit.
    """
    fit = relied_on or in_doubt
    if fit is None:
        return
    analysis = fit.equation.analysis
    if fit.summaries:
        warn_of_a_repeated_study(fit)
    in_use = np.flatnonzero(fit.lambdas)
    summaries = [fit.sources[j].name for j in in_use if j not in analysis.all_studies]
    if summaries and analysis.spec.shared.variables:
        note(
            f"The formula of the shared moderators cannot be checked against {listing(summaries)}, "
            "since a summary has no rows."
        )
    rows_are_mixed = len(in_use) - len(summaries) > 1 or fit.rows is not None
    check_formula = relied_on is not None and rows_are_mixed
    check_sources = in_doubt is not None and len(in_use) > 1
    if not (check_formula or check_sources):
        return
    sums = linearise(fit, widen=check_formula)
    if check_formula:
        effect = projection.effect if projection else None
        stderr = np.linalg.norm(estimate.phi(analysis.spec.cov_type), axis=0)
        warn_of_misfit(fit, sums, effect, stderr, refit)
    if check_sources:
        warn_of_discrepancy(fit, sums)
