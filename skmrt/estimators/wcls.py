"""Weighted and centred least squares."""

from skmrt.estimators.method import Unshared, estimator


@estimator
class WCLS(Unshared):
    """Estimate a treatment's effect on the outcome that follows it, from one trial.

    This is weighted and centred least squares (Boruvka et al. 2018). The randomization probability
    must be right, but the controls need not be the right ones. By default it uses the internal
    study alone, so it is the benchmark for the methods that borrow.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Notes
    -----
    Section 2.2 and equation 2 of Huch et al., under their assumptions 1 to 4. With
    W = p_r(A) / p_h(A), it sets to zero the sum over the rows of::

        W (Y − g'α − (A − p_r) f_r'β_r) [g, (A − p_r) f_r]

    ``least_squares`` in fitting/blocks.py solves it, and equations/stack.py gives every method's
    variance. With a cross-fitted learner, ``_orthogonal`` takes its place.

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
