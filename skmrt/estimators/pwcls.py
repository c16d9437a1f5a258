"""Projected WCLS."""

from skmrt.estimators.method import Projected, VarianceWeighted, estimator
from skmrt.estimators.wcls import WCLS


@estimator
class PWCLS(Projected, VarianceWeighted):
    """Projected WCLS (Huch et al.): the effect given S from all studies, projected onto R.

    WCLS with f_s on all rows gives τ = f_s'β_s. Regressing τ on f_r in the internal study gives
    β_r. It needs no overlap between the studies, but the model for τ must be right.

    It is the method to start from: it alone among those for differences takes `max_discrepancy`
    and `external_effects`.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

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
