"""Choose λ for a fit: measure each source's information and dispersion, and trade them off."""

import numpy as np

from skmrt._typing import Array
from skmrt.borrowing.dispersion import relative_dispersion, scatter
from skmrt.borrowing.equation import SharedFit, summary_noise
from skmrt.borrowing.tradeoff import Contribution, Tradeoff, root_of
from skmrt.fitting.blocks import Effect
from skmrt.fitting.information import moments


def contribution_of(fit: SharedFit, source: int) -> Contribution:
    """Return a source's H_j and M_j. A study that the fit left out has none."""
    analysis, n_studies = fit.equation.analysis, fit.equation.sources.n_studies
    if source >= n_studies:
        return fit.summaries[source - n_studies]
    if not fit.weights[source]:
        return Contribution(np.zeros((len(fit.unknown), len(fit.unknown))), [])
    by_row = fit.rows
    scale = fit.tau.baseline if by_row is None else lambda rows: rows.of(by_row.precision)
    H, M = moments(analysis, analysis.s_level, [source], scale)
    return Contribution(H, [root_of(matrix) for matrix in M])


def tradeoff_at(fit: SharedFit, projection: Effect | None = None) -> Tradeoff:
    """Work out how β_r's variance and bias depend on λ, near a fit."""
    equation = fit.equation
    projection = projection or equation.project(fit.tau)
    terms = [contribution_of(fit, source) for source in range(len(fit.weights))]
    return Tradeoff(terms, equation.sources.bounds, projection.gradient(fit.tau))


def choose_weights(fit: SharedFit, tradeoff: Tradeoff) -> Array:
    """Return the λ of the shortest intervals, from the fit in full."""
    analysis = fit.equation.analysis
    if not fit.weights[1:].any():
        return fit.weights
    phi, K = fit.tau.phi(analysis.spec.cov_type), tradeoff.K(fit.weights)
    working = (K @ tradeoff.H * K).sum(axis=2)  # of each coefficient, from each source at φ = 1
    whole = fit.weights @ working

    moves, study = phi @ tradeoff.gradient.T, analysis.trial.participant_study
    scatters = [scatter(moves[study == s], working[s], whole) for s in analysis.all_studies]
    for effect, term in zip(analysis.spec.external_effects, fit.summaries, strict=True):
        own = working[len(scatters)]
        scatters.append(scatter(term.noise @ K.T, own, whole, effect.n_participants))
    ratios = np.array([relative_dispersion(source, scatters[0]) for source in scatters])

    H = tradeoff.information(fit.weights)
    phi = np.vstack([phi, summary_noise(fit) @ np.linalg.pinv(H, hermitian=True)])
    trace = max(float(np.sum(phi @ H * phi)), 1e-200)
    return tradeoff.best_weights(tradeoff.dispersions(ratios, fit.weights, trace))
