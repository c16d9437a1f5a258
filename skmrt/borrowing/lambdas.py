"""Choose λ for a fit: measure each source's information and dispersion, and trade them off."""

from dataclasses import dataclass, replace

from skmrt._typing import Array
from skmrt.borrowing.equation import SharedFit
from skmrt.borrowing.tradeoff import Tradeoff
from skmrt.fitting.blocks import Effect


def tradeoff_at(fit: SharedFit, projection: Effect | None = None) -> Tradeoff:
    """Work out how β_r's variance and bias depend on λ, near a fit."""
    projection = projection or fit.equation.project(fit.tau)
    return Tradeoff(fit.sources, fit.equation.analysis.bounds, projection.gradient(fit.tau))


@dataclass(frozen=True, eq=False)
class Measured:
    """A fit in full, with all that the choice of λ needs. It serves any finite bounds."""

    fit: SharedFit
    tradeoff: Tradeoff
    dispersions: Array

    @classmethod
    def of(cls, fit: SharedFit) -> "Measured":
        """Measure each source's information and noise."""
        tradeoff = tradeoff_at(fit)
        return cls(fit, tradeoff, tradeoff.dispersions())

    def under(self, bounds: Array) -> tuple[SharedFit, Tradeoff]:
        """Solve at the λ of the shortest intervals. Also say how the bias depends on λ there."""
        equation, tradeoff = self.fit.equation, replace(self.tradeoff, bounds=bounds)
        fit = equation.with_lambdas(self.fit, tradeoff.best_lambdas(self.dispersions))
        fit = replace(fit, ratios=self.dispersions / self.dispersions[0], in_full=self.tradeoff.H)
        # Where H follows the baseline, which has moved with λ, the bias is worked out afresh.
        if equation.analysis.spec.scale.follows_baseline:
            tradeoff = replace(tradeoff_at(fit), bounds=bounds)
        return fit, tradeoff
