"""The direct and indirect parts of a distal effect."""

from dataclasses import KW_ONLY
from functools import partial
from typing import Any

from skmrt._typing import Array
from skmrt.equations.clusters import Rows
from skmrt.equations.dual import Value
from skmrt.estimators.distal import GIVEN_MEDIATOR, Distal, DistalSolution, project_contrasts
from skmrt.estimators.method import Formula, estimator
from skmrt.fitting.analysis import Analysis
from skmrt.nuisance.distal import DistalModels
from skmrt.results.facts import Fitting


@estimator
class MCEE(Distal):
    """Estimate how much of a distal effect passes through a mediator (Qian 2025b).

    The direct effect is that of treating, with the mediator left as it would have been without
    treatment. The indirect effect is the rest of `DCEE`'s. The coefficients are named
    "direct:Intercept", "indirect:Intercept" and so on, and `contrast` gives their sum. The
    moderators should be functions of time alone.

    The split assumes that nothing but the controls confounds the mediator with the outcome.
    Randomization does not supply that. The controls must also hold whatever `p_h` follows.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Notes
    -----
    The method is not in Huch et al. ``_solve`` here forms φ_ab, the pseudo-outcome of treatment a
    with the mediator as under b. ``project_contrasts`` in estimators/distal.py regresses
    φ_10 − φ_00 and φ_11 − φ_10 on f_r, for the direct and the indirect effect.

    References
    ----------
    {references: qian2025b}

    Examples
    --------
    >>> from skmrt import MCEE
    >>> from skmrt.datasets import make_distal_mrt
    >>> data = make_distal_mrt(400, random_state=0)
    >>> MCEE(mediator="m", controls="x + z + b0").fit(**data.arguments).coef_.round(1)
    array([0.4, 0.2])
    """

    _: KW_ONLY
    mediator: Formula
    mediator_model: Any = None

    _name = "MCEE"
    _assumes = ("mediator or outcome model", "unconfounded mediator")
    _parts = ("direct", "indirect")

    def _solve(self, analysis: Analysis, models: DistalModels) -> DistalSolution:
        trial, g, g_M = analysis.trial, analysis.g, analysis.with_mediator
        fitting: Fitting
        if self.outcome_model is None:
            regress, fitting = partial(models.stacked), "stacked"
            models.warn_of_shrinkage(g, "Use fewer baseline controls.")
        else:
            regress, fitting = partial(models.learned, self.outcome_model), "cross-fitted"
        # Treating "if available" leaves an unavailable row as it is, so that row is in both.
        treated, untreated = (trial.arm == 1) | ~trial.randomized, trial.arm == 0
        eta_0, eta_1, mu = regress(g, untreated), regress(g, treated), regress(g_M, treated)
        nu = regress(g, untreated, mu)
        given_mediator = models.given_mediator(analysis.spec.mediator_model, g_M)
        models.warn_of_hidden_strata(analysis.p_h, given_mediator, mu, g_M)

        def contrasts(rows: Rows, Y: Array, A: Array, p: Value) -> list[Value]:
            e_0, e_1, m, n, q = (
                eta_0(rows),
                eta_1(rows),
                mu(rows),
                nu(rows),
                given_mediator(rows)[1],
            )
            phi_11 = e_1 + A * (Y - e_1) / p
            phi_00 = e_0 + (1 - A) * (Y - e_0) / (1 - p)
            phi_10 = n + (A * (1 - q) / q * (Y - m) + (1 - A) * (m - n)) / (1 - p)
            return [phi_10 - phi_00, phi_11 - phi_10]

        estimate = project_contrasts(analysis, contrasts, 2)
        more = {GIVEN_MEDIATOR: mu, "over the untreated mediator": nu}
        return DistalSolution(estimate, (eta_0, eta_1), fitting, more, given_mediator)
