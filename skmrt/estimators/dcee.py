"""The distal causal excursion effect."""

from dataclasses import KW_ONLY
from functools import partial

from skmrt._typing import Array
from skmrt.equations.clusters import Rows
from skmrt.equations.dual import Value
from skmrt.estimators.distal import Distal, DistalSolution, project_contrasts
from skmrt.estimators.method import estimator
from skmrt.fitting.analysis import Analysis
from skmrt.nuisance.distal import DistalModels
from skmrt.results.facts import Fitting


@estimator
class DCEE(Distal):
    """Estimate the effect of one treatment on an outcome at the trial's end (Qian 2025a).

    It compares treating at a decision point, if available, with not treating there, while every
    other decision is randomized as in the trial. An unavailable row counts, with an effect of zero,
    so its moderators and controls are needed. `y` is one number per participant, repeated on their
    rows. Only the internal study is used, since the effect depends on its later randomization.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Notes
    -----
    The method is not in Huch et al. With m_k the outcome's mean in arm k, and a = 1 on an available
    row, ``project_contrasts`` in estimators/distal.py sets to zero the sum over all rows of::

        (a (A − p_h) / (p_h (1 − p_h)) (Y − (1 − p_h) m_1 − p_h m_0) − f_r'β_r) f_r

    References
    ----------
    {references: qian2025}

    Examples
    --------
    >>> from skmrt import DCEE
    >>> from skmrt.datasets import make_distal_mrt
    >>> data = make_distal_mrt(400, random_state=0)
    >>> DCEE(controls="x + b0").fit(**data.arguments).coef_.round(1)
    array([0.7])
    """

    _: KW_ONLY
    cross_fit: bool = True

    _name = "DCEE"

    def _solve(self, analysis: Analysis, models: DistalModels) -> DistalSolution:
        if self.outcome_model is not None and not self.cross_fit:
            raise ValueError(
                "cross_fit=False is for linear controls. A learner would memorise each "
                "participant's outcome and erase the effect, so it is always cross-fitted. Leave "
                "cross_fit out."
            )
        fitting: Fitting
        if self.outcome_model is not None:
            regress, fitting = partial(models.learned, self.outcome_model), "cross-fitted"
        elif self.cross_fit:
            regress, fitting = partial(models.left_out), "left out"
        else:
            regress, fitting = partial(models.stacked), "stacked"
            models.warn_of_shrinkage(analysis.g, "Use cross_fit=True.")
        treated = analysis.trial.arm == 1
        m_0, m_1 = regress(analysis.g, ~treated), regress(analysis.g, treated)

        def contrast(rows: Rows, Y: Array, A: Array, p: Value) -> list[Value]:
            return [(A - p) / (p * (1 - p)) * (Y - (1 - p) * m_1(rows) - p * m_0(rows))]

        return DistalSolution(project_contrasts(analysis, contrast, 1), (m_0, m_1), fitting)
