"""Doubly robust WCLS."""

from skmrt.borrowing.equation import SharedFit, for_unweighted_rows
from skmrt.borrowing.tilting import augmented, combine_tilted
from skmrt.equations.clusters import Rows
from skmrt.equations.combine import Estimate
from skmrt.equations.dual import Value
from skmrt.estimators.method import Tilting, VarianceWeighted, estimator
from skmrt.estimators.solution import Solution
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import project


@estimator
class DRWCLS(Tilting, VarianceWeighted):
    """Borrow from other trials in a way that survives one of two models being wrong.

    This is the doubly robust WCLS of Huch et al. It models the effect given the shared moderators,
    and also reweights each external study to resemble the internal one. The estimate is valid if
    either model is right. It combines the internal study's estimate with one from each external
    study.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Notes
    -----
    Section 5.1 of Huch et al., under their assumptions 1 to 5, and either 6 or 8. τ = f_s'β_s is
    that of `PWCLS`, m its fitted mean, and o the odds of `ETWCLS`. With the pseudo-outcome
    Ỹ = τ + (A/p_h − (1 − A)/(1 − p_h)) (Y − m), the two components set to zero the sums of::

        I σ_r² (Ỹ − f_r'β_r) f_r                                    equation 6
        (1 − I) o σ_r² (Ỹ − τ) f_r + I σ_r² (τ − f_r'β_r) f_r       equation 7

    ``_resting_on_formula`` here solves the first, and ``augmented`` in borrowing/tilting.py the
    second. The paper's π cancels in the odds. `MetaEstimator`'s rule combines the two.

    References
    ----------
    {references: huch2025}

    Examples
    --------
    >>> from skmrt import DRWCLS
    >>> from skmrt.datasets import make_mrt
    >>> data = make_mrt(random_state=0)
    >>> model = DRWCLS(moderators="x1", shared_moderators="x1 + x2",
    ...     density_ratio_model="bs(x1, df=3, degree=2) * bs(x2, df=3, degree=2)")
    >>> model.fit(**data.arguments).coef_.round(1)
    array([-0.8,  2.3])
    """

    _name = "DR-WCLS"
    _assumes = ("same effect", "linear or density ratio")

    def _solve(self, analysis: Analysis) -> Solution:
        shared = self._shared_effect(analysis)
        components = self._resting_on_formula(shared)
        return Solution.on_shared_effect(combine_tilted(analysis, components, self.weights), shared)

    def _resting_on_formula(self, shared: SharedFit) -> dict[str, Estimate]:
        analysis, tau = shared.equation.analysis, for_unweighted_rows(shared)

        def pseudo_outcome(rows: Rows) -> list[Value]:
            return [t + e for t, e in zip(tau(rows), tau.residual(rows), strict=True)]

        # Equations 6 and 7.
        return {"internal": project(analysis, pseudo_outcome).estimate, **augmented(analysis, tau)}
