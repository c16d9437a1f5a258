"""The estimating equations of each scale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from skmrt.equations.combine import Estimate
from skmrt.fitting.analysis import Analysis, Level
from skmrt.fitting.blocks import Effect, Regression, Weighting, least_squares, project, wcls
from skmrt.fitting.events import check_risk_outcome, warn_of_few_events
from skmrt.fitting.risk_blocks import emee, log_linear, project_risk
from skmrt.inference.scales import DIFFERENCE, LOG_RELATIVE_RISK

Regress = Callable[[Analysis, Level, Sequence[int], Weighting], Regression]


@dataclass(frozen=True)
class Equations:
    """What a method needs of its scale."""

    regress: Regress  # fits an effect to the outcomes
    regress_without_learners: Regress  # the same, beside the linear controls alone
    project: Callable[[Analysis, Regression], Effect]  # from S onto R, in the internal study
    check_outcome: Callable[[Analysis], None] = lambda analysis: None
    check_estimate: Callable[[Analysis, Estimate], None] = lambda analysis, estimate: None


_EQUATIONS = {
    DIFFERENCE: Equations(wcls, least_squares, project),
    LOG_RELATIVE_RISK: Equations(
        emee, log_linear, project_risk, check_risk_outcome, warn_of_few_events
    ),
}


def equations_of(analysis: Analysis) -> Equations:
    """Return the equations of an analysis's scale."""
    return _EQUATIONS[analysis.spec.scale]
