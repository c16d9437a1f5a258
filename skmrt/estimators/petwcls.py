"""Projected and exponentially tilted WCLS."""

from skmrt.borrowing.equation import SharedFit, for_unweighted_rows
from skmrt.borrowing.projection import project_fit
from skmrt.borrowing.tilting import (
    augmented,
    combine_tilted,
    has_cross_fitted_tilt,
    tilted,
    warn_of_tilt_bias,
)
from skmrt.equations.combine import Estimate
from skmrt.estimators.method import Tilting, VarianceWeighted, estimator
from skmrt.estimators.solution import Solution
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import wcls


@estimator
class PETWCLS(Tilting, VarianceWeighted):
    """Borrow from other trials by combining the estimates of `PWCLS` and `ETWCLS`.

    It is the most efficient method of Huch et al. in large samples, but it needs the assumptions of
    both.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Notes
    -----
    Section 5.2 of Huch et al., under their assumptions 1 to 6 and 8. It has no equation of its own.
    ``_solve`` here stacks equation 2 on the internal rows, equation 5 of `PWCLS` and the tilted
    equation of `ETWCLS`, and combines the three estimates by `MetaEstimator`'s rule.

    References
    ----------
    {references: huch2025}

    Examples
    --------
    >>> from skmrt import PETWCLS
    >>> from skmrt.datasets import make_mrt
    >>> data = make_mrt(random_state=0)
    >>> model = PETWCLS(moderators="x1", shared_moderators="x1 + x2",
    ...     density_ratio_model="bs(x1, df=3, degree=2) * bs(x2, df=3, degree=2)")
    >>> model.fit(**data.arguments).coef_.round(1)
    array([-1.4,  3.9])
    """

    _name = "PET-WCLS"
    _assumes = ("same effect", "linear", "overlap", "density ratio")

    def _solve(self, analysis: Analysis) -> Solution:
        shared = self._shared_effect(analysis)
        projection = project_fit(shared)
        components = {
            "internal": wcls(analysis, analysis.r_level, analysis.internal).estimate,
            "projected": projection.estimate,
            **tilted(analysis, lambda: for_unweighted_rows(shared)),
        }
        combination = combine_tilted(analysis, components, self.weights)
        warn_of_tilt_bias(analysis, lambda: shared.tau, combination)
        return Solution.on_shared_effect(combination, shared, projection=projection)

    def _resting_on_formula(self, shared: SharedFit) -> dict[str, Estimate]:
        analysis, components = shared.equation.analysis, super()._resting_on_formula(shared)
        if has_cross_fitted_tilt(analysis):
            components |= augmented(analysis, for_unweighted_rows(shared))
        return components
