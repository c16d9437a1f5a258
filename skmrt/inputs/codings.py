"""Compare the studies' codings. `fit` warns from this, and `describe_trial` flags from it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmrt._messages import listing, plain
from skmrt._typing import Array
from skmrt.formulas.levels import distinct
from skmrt.inputs.copies import Study, find_copies
from skmrt.inputs.table import Column
from skmrt.inputs.treatment import MOST_ARMS
from skmrt.inputs.values import Factorized, as_code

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
        f"in study {theirs[0]!r}. In a shared moderator that loses borrowing. If these name the "
        "same things, recode one study's with .replace({theirs: ours})."
    )


def text_beside_numbers(column: Column, studies: Factorized) -> str | None:
    """Say so if one study has numbers in a column where another has text."""
    if column.values.dtype.kind != "O":
        return None
    numbers, texts = {}, {}
    for number, label in enumerate(studies.values):
        values = pd.Series(column.values[studies.codes == number].dropna().unique(), dtype=object)
        words = values[pd.to_numeric(values, errors="coerce").isna()]
        if len(words):
            texts[plain(label)] = listing(words[:3])
        elif len(values):
            numbers[plain(label)] = listing(values[:3])
    if not (numbers and texts):
        return None
    (ours, some_numbers), (theirs, some_words) = (next(iter(d.items())) for d in (numbers, texts))
    return (
        f"Column {column.name!r} holds numbers in study {ours!r}, such as {some_numbers}, but text "
        f"in study {theirs!r}, such as {some_words}. Recode one study's with .replace({{theirs: "
        "ours}), or read its file with the right na_values= or decimal=."
    )


def refuse_other_arms(arms: Factorized, studies: Factorized, rows: Array, label: str) -> None:
    """Refuse two studies that each have an arm that the other lacks, on these rows."""
    if len(arms.values) < 3 or len(arms.values) > MOST_ARMS or len(studies.values) < 2:
        return
    found = {}
    for number in studies.present(rows):
        own = arms.values[arms.present(rows[studies.codes[rows] == number])]
        found[plain(studies.values[number])] = own.tolist()
    (first, ours), *others = found.items()
    for study, theirs in others:
        # yes and no, in any spelling, are the arms 1 and 0.
        mine, other = (
            {v if as_code(v) is None else as_code(v) for v in own} for own in (ours, theirs)
        )
        if mine - other and other - mine:
            raise ValueError(
                f"{label} has the arms {listing(ours)} in study {first!r}, but {listing(theirs)} "
                f"in study {study!r}. Every study must randomize between the same arms. If these "
                "name the same ones, recode one study's with .replace({theirs: ours})."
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
        if (values[:5] % 1 > 0).any():  # which settles it for most measurements
            return None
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
                "that is one measure in two codings, it can bias the estimate beyond any bound. "
                f"Recode study {label!r} as {ours}."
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


def _same_people(studies: Sequence[Study], within: bool) -> Iterator[Finding]:
    for (i, j), pairs in find_copies(studies, within).items():
        ours, theirs = studies[i], studies[j]
        first, twin = listing([ours.ids[pairs[0][0]]]), listing([theirs.ids[pairs[0][1]]])
        text = (
            f"{len(pairs):,} of the {len(theirs.ids):,} participants of study {theirs.label!r} "
            f"have the same treatments and outcomes as another in study {ours.label!r}, as {twin} "
            f"has those of {first}. The same people are then counted twice, and the intervals are "
            "too short. Keep each person once."
        )
        yield Finding("same people", theirs.label, text)


def compare_studies(
    studies: Sequence[Study], outcome: str, has_units: bool | None
) -> list[Finding]:
    """List the signs of other codings, other units and repeated people.

    In a fit the first study is the internal one, and the effect `has_units` or is a ratio. Before
    one that is None, and the check is wider: it also finds people twice in one study, as a
    bootstrap puts them on purpose.
    """
    is_fit = has_units is not None
    found: list[Finding] = []
    for name, values in studies[0].columns.items():
        if isinstance(values, pd.Categorical):
            found += _labels(name, studies, [0] if is_fit else range(len(studies)))
        else:
            codes = _codes(f"Column {name!r}", [s.columns[name] for s in studies], studies)
            found += [Finding("coding", label, text, name) for label, text in codes]
    if not has_units:  # a difference is the same wherever the outcome counts from
        codes = _codes(outcome, [study.y for study in studies], studies)
        found += [Finding("coding", label, text) for label, text in codes]
    if has_units or not is_fit:
        found += _units(outcome, studies)
    return [*found, *_same_people(studies, within=not is_fit)]
