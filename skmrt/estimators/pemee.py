"""Pooling on the relative-risk scale."""

from skmrt.estimators.emee import EMEE
from skmrt.estimators.method import Projected, estimator
from skmrt.inference.scales import LOG_RELATIVE_RISK


@estimator
class PEMEE(Projected):
    """Estimate a log relative risk in your trial, borrowing from other trials.

    Projected EMEE learns the effect given the shared moderators from all the studies, and averages
    it over the internal one. Relative risks do not average like differences, so each internal row
    is weighted by its untreated outcome. The method is skmrt's own.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Notes
    -----
    It follows section 3.2 of Huch et al., with their assumptions 1 to 6 on the log scale. β_s
    solves `EMEE`'s equation with S for R, over every study. With μ = W Y exp(−A f_s'β_s),
    ``project_risk`` in fitting/risk_blocks.py then sets to zero the internal rows' sum of::

        σ_r² μ (exp(f_s'β_s − f_r'β_r) − 1) f_r

    References
    ----------
    {references: qian2021 huch2025 armstrong2018}

    Examples
    --------
    >>> from skmrt import PEMEE
    >>> from skmrt.datasets import make_binary_mrt
    >>> data = make_binary_mrt(random_state=0)
    >>> model = PEMEE(moderators="x1", shared_moderators="x1 + x2")
    >>> model.fit(**data.arguments).coef_.round(1)
    array([0.2, 0.2])
    """

    _scale = LOG_RELATIVE_RISK
    _without_borrowing = EMEE
    _name = "P-EMEE"
    _assumes = ("same effect", "log-linear")
