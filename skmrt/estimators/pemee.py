"""Pooling on the relative-risk scale."""

from skmrt.estimators.method import Borrowing, RiskMethod, estimator
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.risk_blocks import project_risk
from skmrt.fitting.solution import Solution


@estimator
class PEMEE(Borrowing, RiskMethod):
    """Projected EMEE: a log relative risk given S from all studies, averaged over the internal one.

    Relative risks do not average like differences, so each internal row is weighted by its
    untreated outcome. The method is skmrt's own. It takes two arms only, and `propensity_model`
    must be a formula or end in a logistic regression.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from skmrt import PEMEE
    >>> from skmrt.datasets import make_binary_mrt
    >>> data = make_binary_mrt(random_state=0)
    >>> model = PEMEE(moderators="x1", shared_moderators="x1 + x2")
    >>> model.fit(**data.arguments).coef_.round(1)
    array([0.2, 0.2])
    """

    _title = "P-EMEE: projected estimator of the marginal excursion effect"
    _assumes = (
        "that the relative risk given the shared moderators is the same in every study, and "
        "log-linear in their terms."
    )

    def _solve(self, analysis: Analysis) -> Solution:
        tau = self._shared_effect(analysis)
        return Solution(project_risk(analysis, tau).estimate, outcome=tau, shared=tau)
