"""Exponentially tilted WCLS."""

from dataclasses import KW_ONLY
from functools import cache

from skmrt.equations.combine import combine
from skmrt.estimators.method import Tilting, estimator
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import tilted, wcls
from skmrt.fitting.solution import Solution


@estimator
class ETWCLS(Tilting):
    """Exponentially tilted WCLS (Huch et al.): external studies reweighted to the internal one.

    Combines WCLS on the internal rows with WCLS on each external study's rows, weighted by the
    density ratio of S. It needs no model for the effect given S, but the density ratio must be
    right. With a cross-fitted density ratio, the external components are those of `DRWCLS`.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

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

    _title = "ET-WCLS: exponentially tilted weighted and centred least squares"
    _assumes = (
        "that the effect given the shared moderators is the same in every study, that the studies "
        "overlap in them, and that the density ratio model is right."
    )

    def _solve(self, analysis: Analysis) -> Solution:
        tau = cache(lambda: self._shared_effect(analysis))
        components = tilted(analysis, tau)
        if self.include_internal:
            internal = wcls(analysis, analysis.r_level, analysis.internal)
            components = {"internal": internal.estimate, **components}
        # The score's m is untilted, so that a search judges a tilt by its log loss alone.
        outcome = wcls(analysis, analysis.r_level, analysis.all_studies)
        shared = tau() if analysis.tilts[1].cross_fitted else None
        return Solution(combine(components, self.weights, self.cov_type), outcome, shared)
