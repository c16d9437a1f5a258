"""Projected and exponentially tilted WCLS."""

from skmrt.equations.combine import combine
from skmrt.estimators.method import Tilting, estimator
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import project, tilted, wcls
from skmrt.fitting.solution import Solution


@estimator
class PETWCLS(Tilting):
    """The combination of internal WCLS, P-WCLS and the tilted external estimates (Huch et al.).

    It is the most efficient of the paper's methods in large samples, and it needs the assumptions
    of both `PWCLS` and `ETWCLS`.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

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

    _title = "PET-WCLS: projected and exponentially tilted weighted and centred least squares"
    _assumes = (
        "that the effect given the shared moderators is the same in every study and linear in "
        "their terms, that the studies overlap in them, and that the density ratio model is right."
    )

    def _solve(self, analysis: Analysis) -> Solution:
        tau = self._shared_effect(analysis)
        components = {
            "internal": wcls(analysis, analysis.r_level, analysis.internal).estimate,
            "projected": project(analysis, tau).estimate,
            **tilted(analysis, lambda: tau),
        }
        return Solution(combine(components, self.weights, self.cov_type), outcome=tau, shared=tau)
