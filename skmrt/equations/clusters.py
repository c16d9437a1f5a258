"""Rows grouped by participant, in batches small enough to stay in the processor's cache."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from skmrt._typing import Array

_BATCH_ROWS = 1 << 15
_BATCH_JACOBIAN = 1 << 17  # entries of the participants' Jacobians held at once


@dataclass(frozen=True, eq=False, slots=True)
class Rows:
    """A batch of whole participants from one study.

    `tracks` says which unknowns an equation should be differentiated by.
    """

    study: int
    span: slice
    participants: slice
    lengths: Array
    tracks: Callable[[Any], bool]

    def of(self, values: Array) -> Array:
        """Cut this batch out of an array whose last axis runs over all rows."""
        return values[..., self.span]

    def spread(self, values: Array) -> Array:
        """Repeat (participants, d) along their rows, giving (d, rows)."""
        return np.repeat(values[self.participants].T, self.lengths, axis=1)

    def sums(self, values: Array) -> Array:
        """Add (d, rows) within participants, giving (participants, d)."""
        return np.add.reduceat(values, np.cumsum(self.lengths) - self.lengths, axis=1).T

    def products(self, left: Array, right: Array, out: Array) -> None:
        """Write each participant's ``left @ right.T`` to `out`, one product per distinct length."""
        if len(right) == 1:  # then plain sums are faster
            out[:, :, 0] = self.sums(left * right)
            return
        edges = [0, *(np.flatnonzero(np.diff(self.lengths)) + 1).tolist(), len(self.lengths)]
        start = 0
        for first, last in pairwise(edges):
            shape = (-1, last - first, int(self.lengths[first]))
            run = slice(start, start + shape[1] * shape[2])
            np.matmul(
                left[:, run].reshape(shape).transpose(1, 0, 2),
                right[:, run].reshape(shape).transpose(1, 2, 0),
                out=out[first:last],
            )
            start = run.stop


def no_unknown(unknown: Any) -> bool:
    """Track nothing."""
    return False


class Clusters:
    """The participants' numbers of rows and studies. Rows and participants are sorted by study."""

    def __init__(self, lengths: Array, study: Array, weight: Array | None = None) -> None:
        self.weight = weight  # multiplies every equation
        self.n_participants = len(lengths)
        self.blocks: list[Any] = []  # every block of the stack on these rows
        self._lengths = lengths
        self._starts = np.concatenate([[0], np.cumsum(lengths)])
        self._first = np.searchsorted(study, np.arange(study[-1] + 2)).tolist()

    def can_hold(self, width: int) -> bool:
        """Tell whether a square matrix for each participant is no larger than its design."""
        return bool(width * self.n_participants <= self._starts[-1])

    def every(self, step: int, studies: Iterable[int]) -> Array:
        """Return the positions of one row in every `step`, in these studies."""
        ends = (self._starts[self._first[study : study + 2]] for study in studies)
        return np.concatenate([np.arange(start, stop, step) for start, stop in ends])

    def release(self) -> None:
        """Empty the blocks. Each forms a cycle with its unknowns, which would keep the rows."""
        while self.blocks:
            vars(self.blocks.pop()).clear()

    def collect(self, function: Callable[[Rows], Any], studies: Iterable[int]) -> Array:
        """Evaluate a function on all rows of these studies."""
        batches = self.batches(studies)
        return np.concatenate(
            [np.broadcast_to(function(r), r.span.stop - r.span.start) for r in batches]
        )

    def batches(
        self, studies: Iterable[int], tracks: Callable[[Any], bool] = no_unknown, width: int = 1
    ) -> Iterator[Rows]:
        """Go through these studies; `width` is the side of the Jacobians that will be held."""
        most = max(1, _BATCH_JACOBIAN // width**2)
        for study in studies:
            first, end = self._first[study], self._first[study + 1]
            while first < end:
                full = int(self._starts.searchsorted(self._starts[first] + _BATCH_ROWS))
                last = min(end, first + most, full)
                span = slice(int(self._starts[first]), int(self._starts[last]))
                yield Rows(study, span, slice(first, last), self._lengths[first:last], tracks)
                first = last
