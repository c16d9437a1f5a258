"""Choose λ for a fit: measure each source's information and dispersion, and trade them off."""

from dataclasses import dataclass, replace

import numpy as np

from skmrt._typing import Array
from skmrt.borrowing.dispersion import Dispersion, scatter
from skmrt.borrowing.equation import SharedFit, summary_noise
from skmrt.borrowing.tradeoff import Contribution, Tradeoff
from skmrt.equations.combine import covariance_root, root_of
from skmrt.fitting.blocks import Effect
from skmrt.fitting.information import moments


def contribution_of(fit: SharedFit, source: int) -> Contribution:
    """Return a source's H_j and M_j. A study that the fit left out has none."""
    analysis, n_studies = fit.equation.analysis, fit.equation.sources.n_studies
    if source >= n_studies:
        return fit.summaries[source - n_studies]
    if not fit.lambdas[source]:
        return Contribution(np.zeros((len(fit.unknown), len(fit.unknown))), [])
    H, M = moments(analysis, analysis.s_level, [source], fit.row_scale)
    return Contribution(H, [root_of(matrix) for matrix in M])


def tradeoff_at(fit: SharedFit, projection: Effect | None = None) -> Tradeoff:
    """Work out how β_r's variance and bias depend on λ, near a fit."""
    equation = fit.equation
    projection = projection or equation.project(fit.tau)
    terms = [contribution_of(fit, source) for source in range(len(fit.lambdas))]
    return Tradeoff(terms, equation.sources.bounds, projection.gradient(fit.tau))


def dispersion_of(fit: SharedFit, tradeoff: Tradeoff) -> Dispersion:
    """Measure each source's noise in the fit in full."""
    analysis = fit.equation.analysis
    phi, K = fit.tau.phi(analysis.spec.cov_type), tradeoff.K(fit.lambdas)
    working = (K @ tradeoff.H * K).sum(axis=2)  # of each coefficient, from each source at φ = 1
    whole = fit.lambdas @ working

    moves, study = phi @ tradeoff.gradient.T, analysis.trial.participant_study
    scatters = [scatter(moves[study == s], working[s], whole) for s in analysis.all_studies]
    for effect, term in zip(analysis.spec.external_effects, fit.summaries, strict=True):
        own = working[len(scatters)]
        scatters.append(scatter(term.noise @ K.T, own, whole, effect.n_participants))

    inverse = np.linalg.pinv(tradeoff.information(fit.lambdas), hermitian=True)
    root = covariance_root(np.vstack([phi, summary_noise(fit) @ inverse]))
    return tradeoff.dispersion(scatters, fit.lambdas, root)


@dataclass(frozen=True, eq=False)
class Measured:
    """A fit in full, with all that the choice of λ needs. It serves any finite bounds."""

    fit: SharedFit
    tradeoff: Tradeoff
    dispersion: Dispersion

    @classmethod
    def of(cls, fit: SharedFit) -> "Measured":
        """Measure each source's information and noise."""
        tradeoff = tradeoff_at(fit)
        return cls(fit, tradeoff, dispersion_of(fit, tradeoff))

    def under(self, bounds: Array) -> tuple[SharedFit, Tradeoff]:
        """Solve at the λ of the shortest intervals. Also say how the bias depends on λ there."""
        equation, tradeoff = self.fit.equation, replace(self.tradeoff, bounds=bounds)
        fit = equation.with_lambdas(self.fit, tradeoff.best_lambdas(self.dispersion))
        fit = replace(fit, ratios=self.dispersion.ratios)
        # Where H follows the baseline, which has moved with λ, the bias is worked out afresh.
        if equation.analysis.spec.scale.follows_baseline:
            tradeoff = replace(tradeoff_at(fit), bounds=bounds)
        return fit, tradeoff
