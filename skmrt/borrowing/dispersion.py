"""How much less a row tells in each source than in the internal study.

Source j has the dispersion φρ_j, with ρ = 1 inside. With a skewed outcome, a study that drew a low
estimate also drew a low variance, so weights that followed each study's noise would lean towards
the low estimates. ρ therefore follows the design, and the noise only where chance is ruled out:

    ρ_j = d_j exp(x clip(x/√v − 3, 0, 1))

d_j is what rarer arms explain, x the log ratio of the noises less log d_j, and v its variance.
"""

from collections.abc import Sequence

import numpy as np

from skmrt._typing import Array
from skmrt.borrowing.sources import Source

# Standard errors below which noise counts for nothing. v is itself estimated from a heavy tail, so
# the usual 2 would let chance through in one of several studies.
_BEYOND_CHANCE = 3
_UNINFORMED = 1e-9  # share of a coefficient's information; less is rounding


def least_log_variance(n_participants: int, n_coefficients: int) -> float:
    """Return the variance of the log of a normal sample's variance."""
    return 2 / (max(n_participants - 1, 1) * n_coefficients)


def _scatter(source: Source, K: Array, whole: Array, internal_tails: float) -> tuple[float, float]:
    """Return the variance of β_r from a source over its working value, and its log's variance.

    `whole` is each coefficient's working variance from all sources.
    """
    working = (K @ source.H * K).sum(axis=1)
    informed = working > _UNINFORMED * whole
    if not informed.any():
        return 0.0, 0.0
    squared_moves = np.mean((source.noise @ K[informed].T) ** 2 / working[informed], axis=1)
    n = source.n_participants
    log_variance = source.tails(squared_moves, internal_tails) / n
    return float(squared_moves.sum()), max(log_variance, least_log_variance(n, len(K)))


def relative_dispersions(sources: Sequence[Source], lambdas: Array, K: Array) -> Array:
    """Return each source's ρ, in a fit whose λ are 0 or 1."""
    whole = lambdas @ [(K @ source.H * K).sum(axis=1) for source in sources]
    internal = sources[0]
    ratios = np.ones(len(sources))
    our_scatter, our_variance = _scatter(internal, K, whole, 0.0)
    our_rarity = internal.rarity
    for j in np.flatnonzero(lambdas)[1:].tolist():
        if our_rarity and (rarity := sources[j].rarity):
            ratios[j] = max(rarity / our_rarity, 1)
        scatter, variance = _scatter(sources[j], K, whole, our_variance * internal.n_participants)
        if scatter > our_scatter > 0:
            excess = np.log(scatter / our_scatter / ratios[j])
            z = excess / np.sqrt(variance + our_variance)
            ratios[j] *= np.exp(excess * np.clip(z - _BEYOND_CHANCE, 0, 1))
    return ratios


def common_dispersion(sources: Sequence[Source], lambdas: Array, ratios: Array) -> float:
    """Return the φ at which the working covariance of β_s has the estimated one's trace."""
    in_use = np.flatnonzero(lambdas).tolist()
    inverse = np.linalg.pinv(sum(sources[j].H for j in in_use), hermitian=True)
    estimated = sum(np.sum(sources[j].squares @ inverse * sources[j].squares) for j in in_use)
    working = sum(ratios[j] * np.sum(inverse * sources[j].H) for j in in_use)
    return max(float(estimated / working), 1e-200)  # a fit with no residual must not divide by 0
