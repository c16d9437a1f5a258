"""The effective number of participants behind a contrast (after Carter, Schnepel and Steigerwald).

Participant i's part of the working covariance of the contrasts C is V_i = C G P_i G' C'. Whitened
so that these W_i sum to the identity, k contrasts rest on

    n* = k (k + 1) / Σ_i [tr(W_i²) + tr(W_i)²]

participants. Nothing here depends on the residuals, on purpose: the intervals that miss are those
whose few residuals happen to be small.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.combine import covariance_root, root_of, whitener

_BATCH = 1 << 20  # numbers held at once


@stored("Moments")
@dataclass(frozen=True, eq=False)
class Moments:
    """All that n* needs of some participants' P_i."""

    total: Array  # Σ P_i
    spread: Array  # some matrices whose entries have the same sums of products as the P_i's

    @classmethod
    def of(cls, parts: Array) -> Self:
        """Take the P_i, given as (participants, size, size)."""
        return cls(parts.sum(axis=0), parts)

    def condensed(self) -> "Moments":
        """Return the same in at most size² matrices, however many the participants."""
        flat = self.spread.reshape(len(self.spread), -1)
        if len(flat) <= flat.shape[1]:
            return self
        return Moments(self.total, covariance_root(flat).reshape(-1, *self.total.shape))

    def squared_parts(self, gain: Array) -> Array:
        """Return Σ_i (g' P_i g)² for each row g."""
        step = max(_BATCH // self.spread[:, 0].size, 1)  # a band may have a million rows
        squares = [
            np.sum(np.einsum("ica,ca->ic", rows @ self.spread, rows) ** 2, axis=0)
            for rows in np.split(gain, range(step, len(gain), step))
        ]
        return np.concatenate(squares)

    @classmethod
    def shared_equally(cls, total: Array, n_participants: int) -> Self:
        """Give each participant of a summary the same part of its information."""
        return cls(total, total[None] / np.sqrt(n_participants))


@stored("Carriers")
@dataclass(frozen=True, eq=False)
class Carriers:
    """The participants of one source. `gain` is G, which takes their equations to the estimate."""

    gain: Array
    batches: Iterable[Moments]


@stored("People")
@dataclass(frozen=True, eq=False)
class People:
    """Who carries the estimate of some parameters."""

    sources: Sequence[Carriers]

    @classmethod
    def from_counts(cls, counts: Array) -> Self:
        """Keep each parameter's own n* alone, where no contrast will be asked for."""
        unit = np.eye(len(counts))
        return cls([Carriers(unit, [Moments(unit, unit[None] / np.sqrt(counts))])])

    def through(self, matrix: Array) -> "People":
        """Return who carries ``matrix @ parameters``."""
        return People([replace(source, gain=matrix @ source.gain) for source in self.sources])

    def kept(self) -> "People":
        """Condense every batch, and work out any that is unread, so that the rows can go."""
        return People(
            [
                replace(source, batches=tuple(batch.condensed() for batch in source.batches))
                for source in self.sources
            ]
        )

    def count(self) -> Array:
        """Return each parameter's n*, which is 1 / Σ share². It is inf where nobody carries it."""
        total = squares = np.zeros(len(self.sources[0].gain))
        for source in self.sources:
            for batch in source.batches:
                total = total + np.einsum("ca,ca->c", source.gain @ batch.total, source.gain)
                squares = squares + batch.squared_parts(source.gain)
        return np.divide(total**2, squares, out=np.full(len(total), np.inf), where=squares > 0)

    def count_jointly(self) -> float:
        """Return the n* of all parameters together."""
        totals = [np.sum([batch.total for batch in s.batches], axis=0) for s in self.sources]
        roots = [root_of(total) @ s.gain.T for s, total in zip(self.sources, totals, strict=True)]
        white, spread = whitener(np.vstack(roots)), 0.0
        for source in self.sources:
            gain = white.T @ source.gain
            # W_i has the same traces as this product, whose size does not grow with k.
            for parts in (gain.T @ gain @ batch.spread for batch in source.batches):
                traces = np.trace(parts, axis1=1, axis2=2)
                spread += np.einsum("iab,iba->", parts, parts) + traces @ traces
        k = white.shape[1]
        return k * (k + 1) / spread


def effective_df(df: Array | float, count: Array | float) -> Array:
    """Return ν: the usual degrees of freedom, or n* − 1 where that is less."""
    return np.maximum(np.minimum(df, np.round(np.asarray(count) - 1, 9)), 1)
