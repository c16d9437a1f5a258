"""What an estimate is an estimate of, and whose data it rests on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmrt._messages import listing
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.inputs.domain import Domain
from skmrt.inputs.encoding import Encoder


@stored("Target")
@dataclass(frozen=True, eq=False)
class Target:
    """Estimates can be combined only where these agree."""

    outcome: str | None
    treatment: str | None
    arms: tuple[Any, ...]
    scale: str
    moderators: Encoder
    domain: Mapping[str, Domain]  # of each moderator, in the internal study
    internal: Any  # None where `fit` was given no study
    cov_type: str
    participants: pd.MultiIndex
    # Per participant: rows, then sums of y, y², the arm's number, and the square of each numeric
    # moderator. They tell data sets apart.
    sums: Array
    complete: bool  # no row was dropped

    def names(self, columns: tuple[str, ...] | None = None) -> tuple[str, ...]:
        """Name the coefficients on some columns, by default the moderators', arm by arm."""
        columns = self.moderators.names if columns is None else columns
        if len(self.arms) == 2:
            return columns
        return tuple(f"{arm}:{column}" for arm in self.arms[1:] for column in columns)

    @property
    def study(self) -> Array:
        """A number for each participant's study."""
        return np.asarray(self.participants.codes[0])

    def keys(self, internal: Any) -> list[tuple[Any, Any]]:
        """List the (study, id) pairs; a fit that had no `study` is of the internal one."""
        if self.internal is None and internal is not None:
            return [(internal, label) for _, label in self.participants]
        return list(self.participants)

    def difference(self, other: "Target") -> str | None:
        """Say how two targets differ, if they do."""
        ours, theirs = self.moderators, other.moderators
        if self.scale != other.scale:
            return f"scale: a {self.scale} against a {other.scale}"
        if self.cov_type != other.cov_type:
            return f"cov_type: {self.cov_type!r} against {other.cov_type!r}"
        if None not in (self.internal, other.internal) and self.internal != other.internal:
            return f"internal study: {self.internal!r} against {other.internal!r}"
        if self.arms != other.arms:
            return f"arms, the reference first: {listing(self.arms)} against {listing(other.arms)}"
        if set(ours.names) != set(theirs.names):
            return f"moderators: {listing(ours.names)} against {listing(theirs.names)}"
        if (ours.levels, ours.categories) != (theirs.levels, theirs.categories) or not _same_state(
            ours.state, theirs.state
        ):
            return "moderators: the same terms, but with other levels, knots or centres"
        if self.participants is other.participants:  # fitted together, to the same rows
            return None
        return self._difference_in_data(other)

    def _difference_in_data(self, other: "Target") -> str | None:
        internal = other.internal if self.internal is None else self.internal
        ours, theirs = self.keys(internal), other.keys(internal)
        for s in np.unique(self.study):
            own = np.flatnonzero(self.study == s)
            for t in np.unique(other.study):
                their = np.flatnonzero(other.study == t)
                same_rows = _close(self.sums[own].sum(0), other.sums[their].sum(0))[:4].all()
                if same_rows and not (
                    {ours[i] for i in own} <= set(theirs) or {theirs[i] for i in their} <= set(ours)
                ):
                    return (
                        f"participants: the rows of study {ours[own[0]][0]!r} stand under other "
                        "`groups` or `study` labels, so they would count as independent"
                    )
        place = {key: j for j, key in enumerate(theirs)}
        pairs = [(i, place[key]) for i, key in enumerate(ours) if key in place]
        left, right = np.array(pairs, dtype=int).reshape(-1, 2).T
        same = _close(self.sums[left], other.sums[right])
        same = same[same[:, 0]]  # the sums compare only where the numbers of rows do
        for what, columns, names in (
            ("outcome", slice(1, 3), (self.outcome, other.outcome)),
            ("treatment", slice(3, 4), (self.treatment, other.treatment)),
            *(
                ("moderators", slice(j, j + 1), (name, name))
                for j, name in enumerate(numeric_variables(self.moderators), 4)
            ),
        ):
            named_apart = None not in names and names[0] != names[1]
            unequal: Array = np.count_nonzero(~same[:, columns], axis=1).astype(bool)
            # Fits that dropped different rows can keep equally many of a few participants'.
            allowed = 0 if self.complete and other.complete else len(unequal) // 2
            if unequal.sum() > allowed or (named_apart and not len(unequal)):
                how = f"other values of {names[0]!r}" if names[0] else "other values"
                how = f"{names[0]!r} against {names[1]!r}" if named_apart else how
                return f"{what}: {how} for the same participants"
        return None


def numeric_variables(moderators: Encoder) -> list[str]:
    """List the moderators whose squares are in `Target.sums`."""
    return sorted(name for name in moderators.terms.variables if name not in moderators.levels)


def _close(left: Array, right: Array) -> Array:
    """Compare `Target.sums` to float32's precision; the sum of y is judged by that of y²."""
    scale = np.abs(left)
    scale[..., 1] = np.sqrt(left[..., 0] * left[..., 2])
    scale[..., [0, 3]] = 0
    return np.abs(left - right) <= 1e-6 * scale


def _same_state(left: Any, right: Any) -> bool:
    """Compare what two formulas' transforms learned, up to rounding."""
    if isinstance(left, dict) and isinstance(right, dict):
        return left.keys() == right.keys() and all(_same_state(left[k], right[k]) for k in left)
    left, right = np.asarray(left), np.asarray(right)
    if left.dtype.kind == right.dtype.kind == "f" and left.shape == right.shape:
        return bool(np.allclose(left, right, rtol=1e-9, atol=1e-12))
    return np.array_equal(left, right)
