"""Exponentially tilted WCLS."""

from dataclasses import KW_ONLY, replace
from functools import cache

from skmrt.borrowing.equation import SharedFit
from skmrt.borrowing.tilting import (
    augmented,
    combine_tilted,
    has_cross_fitted_tilt,
    tilted,
    warn_of_tilt_bias,
)
from skmrt.equations.combine import Estimate
from skmrt.estimators.method import Tilting, estimator
from skmrt.estimators.solution import Solution
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import wcls
from skmrt.results.facts import Facts


@estimator
class ETWCLS(Tilting):
    """Borrow from other trials by reweighting their rows to resemble your own.

    This is the exponentially tilted WCLS of Huch et al. It combines the internal study's estimate
    with one from each reweighted external study. It needs no model of the effect given the shared
    moderators, but the model of the weights, which are a density ratio, must be right. With a
    cross-fitted density ratio, the external components are those of `DRWCLS`.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Notes
    -----
    Section 4.1 and theorem 2 of Huch et al., under their assumptions 1 to 5 and 8. The odds o(S)
    come from a logistic regression of being internal on S. An external study's component sets to
    zero the sum over its rows of equation 2, tilted::

        o W (Y − g'α − (A − p_r) f_r'β_r) [g, (A − p_r) f_r]

    ``fit_tilt`` in nuisance/density_ratio.py fits the odds, and ``tilted`` in borrowing/tilting.py
    solves that sum. `MetaEstimator`'s rule combines it with the internal study's `WCLS`.

    References
    ----------
    {references: huch2025}

    Examples
    --------
    >>> from skmrt import ETWCLS
    >>> from skmrt.datasets import make_mrt
    >>> data = make_mrt(random_state=0)
    >>> model = ETWCLS(moderators="x1", shared_moderators="x1 + x2",
    ...     density_ratio_model="bs(x1, df=3, degree=2) * bs(x2, df=3, degree=2)")
    >>> model.fit(**data.arguments).coef_.round(1)
    array([-0.8,  2.2])
    """

    _: KW_ONLY
    include_internal: bool = True

    _name = "ET-WCLS"
    _assumes = ("same effect", "overlap", "density ratio")

    def _solve(self, analysis: Analysis) -> Solution:
        shared = cache(lambda: self._shared_effect(analysis))
        components, internal = tilted(analysis, lambda: shared().tau), None
        if self.include_internal:
            internal = wcls(analysis, analysis.r_level, analysis.internal)
            components = {"internal": internal.estimate, **components}
        combination = combine_tilted(analysis, components, self.weights)
        warn_of_tilt_bias(analysis, lambda: shared().tau, combination)
        # The score's m is untilted, so that a search judges a tilt by its log loss alone.
        outcome = wcls(analysis, analysis.r_level, analysis.all_studies)
        return Solution(
            combination, outcome, shared() if has_cross_fitted_tilt(analysis) else None, internal
        )

    def _describe(self, analysis: Analysis, solution: Solution) -> Facts:
        facts = super()._describe(analysis, solution)
        return replace(facts, omits_internal_estimate=not self.include_internal)

    def _resting_on_formula(self, shared: SharedFit) -> dict[str, Estimate]:
        return augmented(shared.equation.analysis, shared.tau)
