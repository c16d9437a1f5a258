"""Compare the studies' codings. `fit` warns from this, and `describe_trial` flags from it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmrt._messages import listing
from skmrt._typing import Array
from skmrt.formulas.levels import distinct
from skmrt.inputs.copies import Study, find_copies

# Ratio of two studies' spreads. Sound ones differed by up to 4, and units do by 10 or more.
_OTHER_UNITS = 6
_SAMPLED_ROWS = 1000  # enough to place a percentile, or to tell whole numbers
_YES_NO_CODES = {-1, 0, 1, 2}


class Finding(NamedTuple):
    """A sign that two studies do not fit together."""

    kind: str
    study: Any
    text: str
    column: str | None = None  # where it is about a covariate


def _sample(values: Array) -> Array:
    values = values[:: max(len(values) // _SAMPLED_ROWS, 1)]
    return values[~np.isnan(values)]


def other_labels(name: str, ours: tuple[Any, list[Any]], theirs: tuple[Any, list[Any]]) -> str:
    """Word two studies' different levels, each given with its study's label."""
    return (
        f"{name} has the levels {listing(ours[1])} in study {ours[0]!r}, but {listing(theirs[1])} "
        f"in study {theirs[0]!r}. Rows are compared only within a level, so borrowing is lost. If "
        "these name the same things, recode one study's with .replace({theirs: ours})."
    )


def _labels(name: str, studies: Sequence[Study], targets: Sequence[int]) -> Iterator[Finding]:
    """Find a level of ours that no other study has, where another has one that we lack.

    One level throughout a study is a trait of that study, such as its laboratory's method.
    """
    levels = [distinct(study.columns[name]) for study in studies]
    found: set[int] = set()
    for i in targets:
        ours = set(levels[i])
        is_unmatched = ours - {level for j, own in enumerate(levels) if j != i for level in own}
        for j, theirs in enumerate(map(set, levels)):
            differs = (is_unmatched and theirs - ours) or ours.isdisjoint(theirs)
            if differs and min(len(ours), len(theirs)) > 1 and not {i, j} <= found:
                found |= {i, j}
                pair = [(studies[k].label, levels[k]) for k in (i, j)]
                text = other_labels(f"Column {name!r}", *pair)
                yield Finding("coding", studies[j].label, text, name)


class _Scale(NamedTuple):
    low: int
    high: int
    mean: float
    is_two_valued: bool

    @classmethod
    def of(cls, values: Array) -> "_Scale | None":
        """Describe whole numbers that vary."""
        some = _sample(values)
        if not len(some) or (some != some.round()).any():
            return None
        low, high = int(np.nanmin(values)), int(np.nanmax(values))
        is_two_valued = bool(((some == low) | (some == high)).all())
        return cls(low, high, some.mean(), is_two_valued) if high > low else None

    def is_recoding_of(self, other: "_Scale") -> bool:
        """Tell 0/1 from 1/2 or −1/1, and a scale that counts from 0 from one that counts from 1."""
        if self.is_two_valued and other.is_two_valued:
            return self[:2] != other[:2] and {*self[:2], *other[:2]} <= _YES_NO_CODES
        shift = self.low - other.low
        # Small studies miss a scale's ends by chance, but then their means are still alike.
        moves_mean = (self.mean - other.mean) * shift > 0.5 or self.high - self.low <= 2
        return {self.low, other.low} == {0, 1} and self.high - other.high == shift and moves_mean

    def __str__(self) -> str:
        return f"{self.low}{'/' if self.is_two_valued else ' to '}{self.high}"


def _codes(
    what: str, columns: Sequence[Array], studies: Sequence[Study]
) -> Iterator[tuple[Any, str]]:
    """Yield each study whose whole numbers are another coding of the first one's, in words."""
    described = [
        (s.label, own) for s, v in zip(studies, columns, strict=True) if (own := _Scale.of(v))
    ]
    for label, theirs in described[1:]:
        first, ours = described[0]
        if theirs.is_recoding_of(ours):
            text = (
                f"{what} is coded {ours} in study {first!r}, but {theirs} in study {label!r}. If "
                "that is one measure in two codings, the estimate is biased, and no bound allows "
                f"for it. Recode study {label!r} as {ours}."
            )
            yield label, text


def _spread(y: Array) -> float:
    """Return the 90th percentile of the distances from the median, of those above zero.

    Their median will not do: where half of the outcomes are zero, it can differ 700-fold.
    """
    if not len(some := np.sort(_sample(y))):
        return np.nan
    median = some[len(some) // 2]
    distances = np.sort(np.abs(_sample(y[y != median]) - median))
    return float(distances[int(0.9 * (len(distances) - 1))]) if len(distances) else np.nan


def _units(outcome: str, studies: Sequence[Study]) -> Iterator[Finding]:
    first, ours = studies[0].label, _spread(studies[0].y)
    for study in studies[1:]:
        theirs = _spread(study.y)
        if (times := max(theirs / ours, ours / theirs)) > _OTHER_UNITS:
            text = (
                f"{outcome} lies mostly within {ours:.3g} of its median in study {first!r}, but "
                f"within {theirs:.3g} in study {study.label!r}, a factor of {times:.3g}. If they "
                "are in other units, such as minutes and seconds, the estimate is biased: convert "
                "one study's outcome to the other's units."
            )
            yield Finding("units", study.label, text)


def _same_people(studies: Sequence[Study]) -> Iterator[Finding]:
    for (i, j), pairs in find_copies(studies).items():
        ours, theirs = studies[i], studies[j]
        first, twin = listing([ours.ids[pairs[0][0]]]), listing([theirs.ids[pairs[0][1]]])
        text = (
            f"{len(pairs):,} of the {len(theirs.ids):,} participants of study {theirs.label!r} "
            f"have the same treatments and outcomes as one in study {ours.label!r}, as {twin} has "
            f"those of {first}. The same people are then counted twice, and the intervals are too "
            "short. Keep each person in one study."
        )
        yield Finding("same people", theirs.label, text)


def compare_studies(
    studies: Sequence[Study], outcome: str, targets: Sequence[int], has_units: bool = True
) -> list[Finding]:
    """List the signs of other codings, other units and repeated people.

    `targets` are the studies that may be the internal one. A ratio has no units to compare.
    """
    if len(studies) < 2:
        return []
    found: list[Finding] = []
    for name, values in studies[0].columns.items():
        if isinstance(values, pd.Categorical):
            found += _labels(name, studies, targets)
        else:
            codes = _codes(f"Column {name!r}", [s.columns[name] for s in studies], studies)
            found += [Finding("coding", label, text, name) for label, text in codes]
    found += [Finding("coding", *item) for item in _codes(outcome, [s.y for s in studies], studies)]
    if has_units:
        found += _units(outcome, studies)
    return [*found, *_same_people(studies)]
