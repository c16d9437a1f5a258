"""What an estimate is an estimate of, and whose data it rests on."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skmrt._frames import HoldsFrames
from skmrt._messages import listing
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.formulas.domain import Domain
from skmrt.formulas.encoding import Encoder
from skmrt.formulas.terms import INTERCEPT
from skmrt.inference.people import People
from skmrt.inference.scales import Scale, scale_named


def names_by_arm(arms: Sequence[Any], columns: Sequence[str]) -> tuple[str, ...]:
    """Name the coefficients on some columns, arm by arm. The first arm is the reference."""
    if len(arms) == 2:
        return tuple(columns)
    return tuple(f"{arm}:{column}" for arm in arms[1:] for column in columns)


@stored("Target")
@dataclass(frozen=True, eq=False)
class Target(HoldsFrames):
    """Estimates can be combined only where these agree."""

    outcome: str | None
    treatment: str | None
    arms: tuple[Any, ...]
    scale: Scale
    moderators: Encoder
    domain: Mapping[str, Domain]  # of each moderator, in the internal study
    internal: Any  # None where `fit` was given no study
    cov_type: str
    participants: pd.MultiIndex
    # Per participant: rows, then sums of y, y², the arm's number, and the square of each numeric
    # moderator. They tell data sets apart.
    sums: Array
    complete: bool  # no row was dropped
    # The ExternalEffects in use. Each has a row of influence for each of its coefficients, after
    # the participants' rows.
    summaries: tuple[Any, ...] = ()
    is_distal: bool = False
    studies_in_data: tuple[Any, ...] = ()  # in use or not, for the colours of plots
    parts: tuple[str, ...] = ()  # direct and indirect, where the effect is split
    df_method: str = "standard"
    checksums: Mapping[str, Array] = field(default_factory=dict)  # see `results/estimands.py`

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"checksums": {}, **state, "scale": scale_named(state["scale"])})

    @property
    def effects(self) -> tuple[Any, ...]:
        """What each curve is of: an arm, or a part of the one effect."""
        return self.parts or self.arms[1:]

    @property
    def estimand(self) -> str:
        """The kind of effect, in words."""
        return "mediated" if self.parts else "distal" if self.is_distal else "proximal"

    def limiting_df(self, people: People) -> tuple[People, ...]:
        """Return the participants whose number limits the degrees of freedom, under its rule."""
        return (people.kept(),) if self.df_method == "effective" else ()

    def names(self, columns: tuple[str, ...] | None = None) -> tuple[str, ...]:
        """Name the coefficients on some columns, by default the moderators', arm by arm."""
        columns = self.moderators.names if columns is None else columns
        return names_by_arm((self.arms[0], *self.effects), columns)

    def columns_of(self, text: str) -> list[int]:
        """Find the coefficients of a term, or else of all terms of a variable, or of an arm."""
        encoder, arms = self.moderators, self.effects
        terms = {str(term) if term.degree else INTERCEPT: term for term in encoder.terms.terms}
        about = encoder.terms.factors

        def as_written(term: Any) -> list[str]:
            return [str(factor) if factor.expr != "1" else INTERCEPT for factor in term.factors]

        def by_variable(term: Any) -> list[str]:
            return [name for factor in term.factors for name in about[factor].variables]

        def find(name: str) -> list[bool]:
            for spell in (as_written, by_variable):
                spelt = (":".join(spell(terms[term])) for term in encoder.term_of)
                if any(found := [bool(own) and _parts(own) == _parts(name) for own in spelt]):
                    break
            return found

        marks = np.tile(find(text), (len(arms), 1))
        for k, arm in enumerate(arms if len(arms) > 1 and not marks.any() else ()):
            if text == str(arm) or text.startswith(f"{arm}:"):
                marks[k] = text == str(arm) or find(text.removeprefix(f"{arm}:"))
        return np.flatnonzero(marks).tolist()

    @property
    def index(self) -> pd.MultiIndex:
        """The labels of the rows of influence."""
        rows = [(e.name, f"summary {j + 1}") for e in self.summaries for j in range(len(e.coef))]
        return index_of([*self.participants, *rows]) if rows else self.participants

    @property
    def sources(self) -> tuple[Array, dict[int, int]]:
        """A number for the study of each row of influence, and the summaries' participants."""
        numbered = list(enumerate(self.summaries, self.study.max() + 1))
        rows = [np.full(len(effect.coef), s) for s, effect in numbered]
        return np.concatenate([self.study, *rows]), {s: e.n_participants for s, e in numbered}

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
        """Say how two targets, or the data behind them, differ."""
        return self.difference_in_kind(other) or self.difference_in_data(other)

    def difference_in_kind(self, other: "Target") -> str | None:
        """Say how two targets differ, whatever their data."""
        ours, theirs = self.moderators, other.moderators
        if self.estimand != other.estimand:
            return f"kind: a {self.estimand} effect against a {other.estimand} one"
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
        return None

    def difference_in_data(self, other: "Target") -> str | None:
        """Say how the data differ behind two targets that have the same moderators."""
        if self.participants is other.participants:  # fitted together, to the same rows
            return None
        return self.difference_in_people(other) or self._difference_in_values(other)

    def _keys_beside(self, other: "Target") -> tuple[list[tuple[Any, Any]], list[tuple[Any, Any]]]:
        internal = other.internal if self.internal is None else self.internal
        return self.keys(internal), other.keys(internal)

    def difference_in_people(self, other: "Target") -> str | None:
        """Say why two targets' ids do not stand for one internal study's people."""
        ours, theirs = self._keys_beside(other)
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
        inside = [
            {key for key, s in zip(keys, target.study, strict=True) if s == 0}
            for keys, target in ((ours, self), (theirs, other))
        ]
        if len(inside[0] & inside[1]) <= min(map(len, inside)) / 2:
            return (
                "participants: they share one internal study, yet only "
                f"{len(inside[0] & inside[1])} of its {len(inside[0])} and {len(inside[1])} ids "
                "in `groups` overlap, so the same people would count as independent"
            )
        return None

    def _difference_in_values(self, other: "Target") -> str | None:
        ours, theirs = self._keys_beside(other)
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


def index_of(keys: Sequence[tuple[Any, Any]]) -> pd.MultiIndex:
    """Make (study, id) pairs an index whose studies are numbered in the order that they come."""
    levels = (
        pd.Index(list(level), object, tupleize_cols=False) for level in zip(*keys, strict=True)
    )
    codes, values = zip(*(level.factorize() for level in levels), strict=True)
    return pd.MultiIndex([v.infer_objects() for v in values], codes, names=["study", "participant"])


def _parts(term: str) -> frozenset[str]:
    return frozenset(re.sub(r"[\s`]", "", term).replace('"', "'").split(":"))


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
