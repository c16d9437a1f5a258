"""The sums of linear equations, kept from one pass over the rows."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

from skmrt._typing import Array

Sums = tuple[Array, Array]  # of a batch: ΣU_i at θ = 0, and each participant's −J_i


@dataclass(frozen=True, eq=False)
class KeptSums:
    """Serves blocks whose equations differ only by a factor on each study.

    Linear equations have the same J_i at every θ. So the pass that solves them also serves their
    jackknife, and every later block with other factors.
    """

    factors: Array
    _at_one: dict[Hashable, Sums] = field(default_factory=dict)

    def with_factors(self, factors: Array) -> "KeptSums":
        """Return the same sums for another block."""
        return KeptSums(factors, self._at_one)

    def get(self, study: int, batch: Hashable, compute: Callable[[], Sums]) -> Sums:
        """Return a fresh copy of a batch's sums, which are computed only the first time."""
        factor = self.factors[study]
        if batch not in self._at_one:
            score, slopes = compute()
            self._at_one[batch] = score / factor, slopes / factor
        score, slopes = self._at_one[batch]
        return factor * score, factor * slopes
