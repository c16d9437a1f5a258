"""β_r from a fit of the S-level equation, with the summaries' noise and the worst bias."""

from dataclasses import dataclass

from skmrt._typing import Array
from skmrt.borrowing.equation import SharedFit
from skmrt.borrowing.lambdas import tradeoff_at
from skmrt.borrowing.tradeoff import Tradeoff
from skmrt.equations.combine import Estimate
from skmrt.fitting.blocks import Effect
from skmrt.inference.bias import Bias


@dataclass(frozen=True, eq=False)
class Projection:
    """The effect given S, projected onto the moderators in the internal study."""

    effect: Effect
    estimate: Estimate  # with the summaries' noise as rows after the participants'
    bias: Bias | None  # None without a bound
    gradient: Array  # of β_r by β_s


def project_fit(fit: SharedFit, tradeoff: Tradeoff | None = None) -> Projection:
    """Project. A `tradeoff` from an earlier fit saves working it out, where it still holds."""
    analysis = fit.equation.analysis
    effect = fit.equation.project(fit.tau)
    if not (analysis.spec.is_bounded or fit.summaries):
        return Projection(effect, effect.estimate, None, effect.gradient(fit.tau))
    tradeoff = tradeoff or tradeoff_at(fit, effect)
    K = tradeoff.K(fit.lambdas)
    bias = tradeoff.bias(fit.lambdas, K) if analysis.spec.is_bounded else None
    estimate = effect.estimate.with_rows(fit.summary_noise @ K.T)
    return Projection(effect, estimate, bias, tradeoff.gradient)
