"""Degrees of freedom for t and F."""

from collections.abc import Mapping

import numpy as np

from skmrt._messages import warn
from skmrt._typing import Array
from skmrt.equations.combine import whitener
from skmrt.exceptions import FewParticipantsWarning


def residual_df(n_participants: int, n_coefficients: int) -> float:
    """Return n − p − q, the rule of published WCLS and EMEE analyses."""
    if n_participants <= n_coefficients:
        warn(
            f"The model has {n_coefficients} effect and control coefficients but only "
            f"{n_participants} participants, which leaves no degrees of freedom. Intervals use 1 "
            "and are very wide. Use fewer moderators or controls.",
            FewParticipantsWarning,
        )
    return float(max(n_participants - n_coefficients, 1))


def satterthwaite_df(phi: Array, study: Array, sizes: Mapping[int, int] | None = None) -> float:
    """Match Σφφ' to a Wishart matrix, taking each study's part as one with n_s − p degrees.

    This is Welch's rule for several coefficients. It is one number, the same under any recoding
    of the moderators, and it is n − p when one study holds all of the variance. `sizes` has n_s
    for the studies that are summaries, whose rows are not participants.
    """
    white = phi @ whitener(phi)
    p = white.shape[1]
    spread = 0.0
    for s in range(study.max() + 1):
        own = white[study == s]
        part = own.T @ own
        spread += (np.sum(part * part) + np.trace(part) ** 2) / max(
            (sizes or {}).get(s, len(own)) - p, 1
        )
    return round(float(p * (p + 1) / spread), 9) if p else 1.0


def cautious_df(phi: Array, study: Array, sizes: Mapping[int, int], n_weights: int) -> float:
    """Return n_internal − p at most, less one for each weight that the variance takes as fixed."""
    internal = np.count_nonzero(study == 0) - phi.shape[1]
    return float(max(min(satterthwaite_df(phi, study, sizes), internal) - n_weights, 1))


def barnard_rubin_df(share: Array, n_imputations: int, complete_df: float) -> Array:
    """Return the degrees of freedom, given the share of the variance that imputing adds."""
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * np.maximum(1 - share, 1e-12)
    return 1 / (share**2 / (n_imputations - 1) + 1 / observed)
