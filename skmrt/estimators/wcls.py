"""Weighted and centred least squares."""

from skmrt.estimators.method import Unshared, estimator


@estimator
class WCLS(Unshared):
    """Weighted and centred least squares (Boruvka et al. 2018), on the internal study.

    Solves ``W (Y − x'θ) x`` with x = [g, (A − p_r) f_r]. The controls may be wrong without harm;
    the randomization probability must be right. It borrows nothing, so it is the benchmark that
    the other methods try to beat.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    References
    ----------
    {references: boruvka2018 mancl2001}

    Examples
    --------
    >>> from skmrt import WCLS
    >>> from skmrt.datasets import make_mrt
    >>> data = make_mrt(random_state=0)
    >>> model = WCLS(moderators="x1")
    >>> model.fit(**data.arguments).coef_.round(1)
    array([-0.5,  2.4])
    """

    _name = "WCLS"
