"""The check that a variance model does not move the estimate."""

import numpy as np

from skmrt._messages import silenced, warn
from skmrt.borrowing.equation import SharedFit
from skmrt.borrowing.projection import project_fit
from skmrt.equations.combine import distinct_directions
from skmrt.exceptions import WeightingWarning
from skmrt.inference.intervals import Inference
from skmrt.inference.testing import TestResult, chi_square_test, wald_test

_DISAGREEMENT_LEVEL = 0.01  # so that a right model rarely warns


def weighting_test(fit: SharedFit, inference: Inference) -> TestResult:
    """Compare β_r with the one that the same λ gives without the variance model."""
    cov_type = fit.equation.analysis.spec.cov_type
    with silenced():
        both = project_fit(fit), project_fit(fit.equation.solve(fit.lambdas))
    weighted, unweighted = (projection.estimate for projection in both)
    directions = distinct_directions(unweighted, weighted)
    phi = (weighted.phi(cov_type) - unweighted.phi(cov_type)) @ directions
    is_rounding = np.allclose(
        weighted.coef, unweighted.coef, 0, 1e-10 * np.abs(weighted.coef).max()
    )
    if not directions.size or is_rounding:
        return chi_square_test(0.0, 0)
    bias = [root @ directions for projection in both for root in projection.bias or ()]
    people = [own.through(directions.T) for own in inference.people]
    gap = (weighted.coef - unweighted.coef) @ directions
    test = wald_test(gap, phi, inference.df, bias=bias, people=people)
    if test.pvalue < _DISAGREEMENT_LEVEL:
        warn(
            f"The fits with and without variance_model disagree ({test}). They differ when the "
            "model of the effect is wrong, and the weighted fit then leans on the quiet rows. Add "
            "the missing terms to shared_moderators (see skmrt.diagnostics.residuals), or leave "
            "variance_model out.",
            WeightingWarning,
        )
    return test
