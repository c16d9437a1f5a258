"""What a fit keeps so that it can become an ExternalEffect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from skmrt._storage import stored
from skmrt._typing import Array


@stored("Information")
@dataclass(frozen=True, eq=False)
class Information:
    """H, and each arm's M, on the raw columns. `support` counts each column's participants."""

    H: Array
    M: Sequence[Array]
    support: Mapping[str, int]
    noise_factor: float | None = None  # covariance ≈ this × the outcome's variance × H⁻¹
