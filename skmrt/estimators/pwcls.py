"""Projected WCLS."""

from skmrt.estimators.method import Projected, VarianceWeighted, estimator
from skmrt.estimators.wcls import WCLS


@estimator
class PWCLS(Projected, VarianceWeighted):
    """Estimate a treatment's effect in your trial, borrowing from other trials.

    This is the projected WCLS of Huch et al. It learns how the effect varies with the shared
    moderators from all the studies, and averages that over the internal one. The studies need not
    overlap, but the formula for the shared moderators must be right.

    Start with this method. Among those for a difference in means, it alone takes `max_discrepancy`
    and `external_effects`.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Notes
    -----
    Section 3.2 of Huch et al., under their assumptions 1 to 6. It sets two sums to zero, the first
    over every study's rows and the second over the internal ones::

        W (Y − g'α − (A − p_s) f_s'β_s) [g, (A − p_s) f_s]      equation 2, with S for R
        σ_r² (f_s'β_s − f_r'β_r) f_r                            equation 5

    ``SharedEquation.solve`` in borrowing/equation.py solves the first, and ``project`` in
    fitting/blocks.py the second. ``Projected._solve`` in estimators/method.py calls them. A bound,
    summaries and a variance model go beyond the paper, and change the first sum alone.

    References
    ----------
    {references: huch2025 armstrong2018}

    Examples
    --------
    >>> from skmrt import PWCLS
    >>> from skmrt.datasets import make_mrt
    >>> data = make_mrt(random_state=0)
    >>> model = PWCLS(moderators="x1", shared_moderators="x1 + x2")
    >>> model.fit(**data.arguments).coef_.round(1)
    array([-1.1,  3.1])
    """

    _without_borrowing = WCLS
    _name = "P-WCLS"
    _assumes = ("same effect", "linear")
