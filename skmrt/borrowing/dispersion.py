"""How much less a row tells in each source than in the internal study.

Source j has the dispersion φρ_j, with ρ = 1 inside. ρ stays 1 unless the source is worse by more
than chance: a λ that followed each study's own noise would cost coverage on a skewed outcome.
"""

from dataclasses import dataclass

import numpy as np

from skmrt._typing import Array

_UNINFORMED = 1e-9  # share of a coefficient's information


@dataclass(frozen=True)
class Scatter:
    """A source's variance of β_r over its working variance at φ = 1."""

    ratio: float
    log_variance: float  # the sampling variance of the ratio's logarithm


@dataclass(frozen=True, eq=False)
class Dispersion:
    """How noisy the rows of a fit are."""

    ratios: Array  # ρ of each source
    common: float  # φ, for all coefficients together
    by_coefficient: Array  # the φ of each coefficient of β_r


def least_log_variance(n_participants: int, n_coefficients: int) -> float:
    """Return the variance of the log of a normal sample's variance."""
    return 2 / (max(n_participants - 1, 1) * n_coefficients)


def scatter(
    moves: Array, working: Array, whole: Array, n_participants: int | None = None
) -> Scatter:
    """Compare the moves of β_r that a source causes with their `working` variances.

    The moves are its participants', or the root of a summary's covariance if `n_participants` is
    given. `whole` is the working variance from all sources.
    """
    informed = working > _UNINFORMED * whole
    if not informed.any():
        return Scatter(0.0, 1.0)
    if n_participants is None and len(moves) > 1:
        moves = moves - moves.mean(axis=0)  # a discrepancy is bias, and the bound's business
    q = np.mean(moves[:, informed] ** 2 / working[informed], axis=1)
    log_variance = least_log_variance(n_participants or len(q), len(working))
    if n_participants is None and q.any():
        log_variance = max(log_variance, len(q) * q.var() / q.sum() ** 2)
    return Scatter(float(q.sum()), log_variance)


def relative_dispersion(source: Scatter, internal: Scatter) -> float:
    """Return ρ: the ratio of two scatters, shrunk towards 1 by its sampling variance."""
    if not source.ratio > internal.ratio > 0:
        return 1.0
    excess = np.log(source.ratio / internal.ratio)
    return float(np.exp(max(excess - (source.log_variance + internal.log_variance) / excess, 0)))
