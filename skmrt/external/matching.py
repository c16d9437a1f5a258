"""Match a summary's columns with the borrower's, by their names alone.

A column is an arm, a product of numbers, and indicators of levels. On the levels that both studies
have, both sets of columns are written in one basis, so another reference level does not matter.
"""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from skmrt._messages import listing
from skmrt._typing import Array
from skmrt.formulas.encoding import Encoder
from skmrt.formulas.portable import category_names
from skmrt.formulas.terms import INTERCEPT

_MOST_PIECES = 12
Atom = tuple[str, str | None]  # a numeric column and None, or a category and its level


class _Column(NamedTuple):
    arm: int
    atoms: frozenset[Atom]


@dataclass(frozen=True, eq=False)
class Match:
    """The studies share their effect where ``theirs @ b == ours @ β_s``. No row is redundant."""

    theirs: Array
    ours: Array
    arm: Array  # of each of the summary's coefficients, counted from 0
    is_intercept: Array
    notes: Sequence[str]


def _squeezed(text: str) -> str:
    return re.sub(r"[\s`]", "", text).replace("^", "**").replace('"', "'")


class _Reader:
    """Reads names as the borrower's formula, or R, would write them."""

    def __init__(
        self, encoder: Encoder, arms: Sequence[str], stated: Mapping[str, Sequence[str]]
    ) -> None:
        self.arms, plain = arms, category_names(encoder)
        self.levels = {plain[f]: list(map(str, own)) for f, own in encoder.categories.items()}
        self._known = {c: [*own, *stated.get(c, ())] for c, own in self.levels.items()}
        self._numbers: dict[str, str] = {}
        for name in encoder.numeric_names:
            in_r = re.sub(r"\)\[(\d+)\]$", r")\1", name)
            for spelling in (f"{name}TRUE", f"{name}[T.True]", in_r):
                self._numbers.setdefault(_squeezed(spelling), name)
            self._numbers[_squeezed(name)] = name

    def _atoms(self, text: str) -> Iterator[Atom]:
        if name := self._numbers.get(_squeezed(text)):
            yield name, None
        for column, levels in self._known.items():
            core = "`?" + r"\s*".join(map(re.escape, column.split())) + "`?"
            start = rf"(?:(?:C|relevel|(?:as[._])?factor)\()+{core}\)*(?:,.*?)?\)|{core}"
            if found := re.fullmatch(rf"(?:{start})\[(T\.)?(.*)\]", text, re.DOTALL):
                if found[1] or found[2] in levels or not re.match(r"[SDH]?\.", found[2]):
                    yield column, found[2]
            elif found := re.match(start, text):
                rest = text[found.end() :]
                yield from ((column, level) for level in levels if level == rest)

    def _products(self, pieces: Sequence[str]) -> Iterator[frozenset[Atom]]:
        """Try every way to cut at the colons, since a name may hold one itself."""
        if not pieces:
            yield frozenset()
        for cut in range(1, len(pieces) + 1):
            for atom in set(self._atoms(":".join(pieces[:cut]))):
                yield from (rest | {atom} for rest in self._products(pieces[cut:]))

    def read(self, name: str) -> set[_Column]:
        """Return every meaning of a name."""
        found = set()
        for arm, label in enumerate(self.arms[1:]):
            prefix = f"{label}:" if len(self.arms) > 2 else ""
            if name.startswith(prefix) and name.count(":") < _MOST_PIECES and len(name) < 2000:
                rest = name.removeprefix(prefix).strip()
                pieces = [] if rest in (INTERCEPT, f"({INTERCEPT})") else rest.split(":")
                found |= {_Column(arm, atoms) for atoms in self._products(pieces)}
        return found


def _named_levels(category: str, columns: Sequence[_Column]) -> set[str]:
    return {level for c in columns for name, level in c.atoms if name == category and level}


def _has_reference_level(category: str, columns: Sequence[_Column]) -> bool:
    """Tell whether a table leaves out one level of a category, as treatment coding does.

    A formula drops a level from `day:place` only if it also has what is left without the category,
    here `day`. Another category can stand in for that: in `0 + sex + place`, the columns of `sex`
    add up to the intercept.
    """
    for column in columns:
        rest = frozenset(atom for atom in column.atoms if atom[0] != category)
        if rest == column.atoms:
            continue
        rest_is_there = _Column(column.arm, rest) in columns
        rest_is_a_level = any(level for _, level in rest)
        another_spans_it = any(
            rest < other.atoms and category not in dict(other.atoms) for other in columns
        )
        if not (rest_is_there or rest_is_a_level or another_spans_it):
            return False
    return True


def _their_levels(
    column: str, ours: Sequence[str], theirs: Sequence[_Column], who: str, notes: list[str]
) -> set[str]:
    """Work out a table's levels: those that it names, and the reference, which it does not."""
    named = _named_levels(column, theirs)
    unnamed = [level for level in ours if level not in named]
    if not named or not unnamed or not _has_reference_level(column, theirs):
        return named
    if len(unnamed) > 1:  # R and formulaic both take the first in order
        unnamed = [level for level in unnamed if level.casefold() < min(map(str.casefold, named))]
    if len(unnamed) != 1:
        raise ValueError(
            f"{who} names the levels {listing(sorted(named))} of {column!r}, and X has "
            f"{listing(ours)}, so its reference level is unknown. Pass from_table all of that "
            f"study's levels, as levels={{{column!r}: [...]}}."
        )
    notes.append(f"{who} is taken to have {unnamed[0]!r} as the reference level of {column!r}.")
    return {*named, *unnamed}


def _expand(column: _Column, shared: Mapping[str, list[str]]) -> dict[_Column, float]:
    """Write a column with no indicator of a first level, which is 1 less those of the others."""
    choices: list[list[tuple[list[Atom], int]]] = []
    for name, level in column.atoms:
        if level is None or level in shared[name][1:]:
            choices.append([([(name, level)], 1)])
        elif level in shared[name]:
            choices.append([([], 1)])
            choices[-1] += [([(name, other)], -1) for other in shared[name][1:]]
        else:
            return {}
    return {
        _Column(column.arm, frozenset(a for atoms, _ in picked for a in atoms)): math.prod(
            sign for _, sign in picked
        )
        for picked in itertools.product(*choices)
    }


def match_columns(
    fields: Mapping[str, Any], encoder: Encoder, names: Sequence[str], arms: Sequence[str]
) -> Match:
    """Relate the summary with these fields to the borrower's columns `names`, arm by arm."""
    who, reader = f"The summary {fields['name']!r}", _Reader(encoder, arms, fields["levels"])

    def mismatch(detail: str) -> ValueError:
        return ValueError(
            f"{who} has the columns {listing(fields['columns'], 30)}, which do not match those of "
            f"the shared moderators, {listing(names, 30)}. {detail}Both studies need the same "
            "terms under the same names: change shared_moderators, or ask for another summary."
        )

    def read(name: str) -> _Column:
        if len(meanings := reader.read(name)) != 1:
            raise mismatch(
                f"{name!r} is ambiguous: write a level as column[T.level]. "
                if meanings
                else f"{name!r} is unknown; a level that X lacks is written column[T.level]. "
            )
        return meanings.pop()

    theirs, ours = list(map(read, fields["columns"])), list(map(read, names))
    if len(set(theirs)) < len(theirs):
        raise mismatch("Two of its names mean the same column. ")
    if unknown := [column for column in fields["levels"] if column not in reader.levels]:
        raise mismatch(f"It has levels of {listing(unknown)}, which is no category here. ")
    notes: list[str] = []
    shared = {}
    for column, levels in reader.levels.items():
        named = _named_levels(column, theirs)
        stated = fields["levels"].get(column)
        if stated and not named <= set(stated):
            raise mismatch(
                f"Its levels of {column!r} lack {listing(sorted(named - set(stated)))}. "
            )
        own = set(stated or _their_levels(column, levels, theirs, who, notes))
        shared[column] = [level for level in levels if level in own]
        if not shared[column]:
            raise mismatch(f"They share no level of {column!r}. ")
        if lacking := [level for level in levels if level not in own]:
            notes.append(f"{who} says nothing where {column!r} is {listing(lacking)}.")
        if surplus := sorted(own - set(levels)):
            notes.append(
                f"{who} also has {listing(surplus)} in {column!r}; the effect there is left free."
            )

    expanded = [_expand(column, shared) for column in (*ours, *theirs)]
    basis = list(dict.fromkeys(key for column in expanded for key in column))
    both = np.array([[column.get(key, 0) for column in expanded] for key in basis], dtype=float)
    F, E = both[:, : len(ours)], both[:, len(ours) :]
    rank = np.linalg.matrix_rank(both)
    if not np.linalg.matrix_rank(E) == np.linalg.matrix_rank(F) == rank:
        raise mismatch("")
    rows = np.sort(linalg.qr(F.T, mode="r", pivoting=True)[1][:rank])
    arm, is_intercept = np.array([c.arm for c in theirs]), np.array([not c.atoms for c in theirs])
    return Match(E[rows], F[rows], arm, is_intercept, notes)
