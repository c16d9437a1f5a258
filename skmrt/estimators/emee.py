"""The estimator of the marginal excursion effect, for binary and count outcomes."""

from skmrt.estimators.method import Unshared, estimator
from skmrt.inference.scales import LOG_RELATIVE_RISK


@estimator
class EMEE(Unshared):
    """Estimate a treatment's effect on a binary or count outcome, as a log relative risk.

    This is the estimator of the marginal excursion effect (Qian et al. 2021). It uses the internal
    study alone. For counts over unequal exposure, add ``offset(log(exposure))`` to the controls.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Notes
    -----
    The method is not in Huch et al. With W = p_r(A) / p_h(A), ``log_linear`` in
    fitting/risk_blocks.py sets to zero the sum over the rows of::

        W (Y exp(−A f_r'β_r) − exp(g'α)) [g, (A − p_r) f_r]

    References
    ----------
    {references: qian2021}

    Examples
    --------
    >>> from skmrt import EMEE
    >>> from skmrt.datasets import make_binary_mrt
    >>> data = make_binary_mrt(random_state=0)
    >>> model = EMEE(moderators="x1")
    >>> model.fit(**data.arguments).coef_.round(1)
    array([0.3, 0.1])
    """

    _scale = LOG_RELATIVE_RISK
    _name = "EMEE"
