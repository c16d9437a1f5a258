"""What each coefficient of an effect measures, so that a row of a table can hold one quantity."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from skmrt.formulas.encoding import Encoder
from skmrt.inputs.pipelines import Change
from skmrt.results.result import Result


@dataclass(frozen=True)
class Piece:
    """One factor's part in a coefficient.

    A "level" is a category's own indicator, a "difference" sets a level against the reference, and
    a "contrast" is of any other coding.
    """

    kind: Literal["number", "level", "difference", "contrast"]
    factor: str  # the column, where the factor is one or a plain category of one
    level: str = ""  # or the number of a spline's column
    reference: str = ""
    learned: str = field(default="", repr=False)  # its knots or centre, or a contrast's levels
    text: str = field(default="", compare=False)  # as it stands in the coefficient's name
    variables: frozenset[str] = field(default=frozenset(), compare=False)  # its columns
    changes: tuple[Change, ...] = ()  # what a pipeline did to them


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A column of the moderators, in one arm or part of the effect."""

    name: str
    column: str  # the name without the arm
    effect: Any  # the arm or part; None where there is only one
    pieces: tuple[Piece, ...]  # none for an intercept
    held: tuple[Piece, ...]  # the factors that it takes at 0, or at their reference
    curve: frozenset[str]  # other factors of its columns, as I(day**2) is beside day
    outcome: Change | None  # what a pipeline did to it

    @property
    def term(self) -> tuple[Any, ...]:
        """Equal for one term in one coding, however it is spelt."""
        pieces = frozenset((p.kind, p.factor, p.level, p.reference) for p in self.pieces)
        changes = frozenset((p.factor, p.changes) for p in self.transformed)
        return self.effect, pieces, changes, self.outcome

    @property
    def transformed(self) -> list[Piece]:
        """The factors, its own or held, that are as a pipeline transformed them."""
        return [piece for piece in (*self.pieces, *self.held) if piece.changes]

    @property
    def quantity(self) -> tuple[Any, ...]:
        """Equal, within an arm, where coefficients measure the same thing."""
        return frozenset(self.pieces), frozenset(self.held), self.curve, self.outcome


def _pieces(encoder: Encoder, changes: Mapping[str, Change]) -> list[tuple[Piece, ...]]:
    """Take apart each column's name, which joins a piece for each factor with colons."""
    factors = {factor.expr: about for factor, about in encoder.terms.factors.items()}
    longest_first = sorted(factors.keys() - {"1"}, key=len, reverse=True)
    # A level may hold any character, so the known ones are tried before the pattern for the rest.
    levels = {str(level) for own in encoder.categories.values() for level in own}
    known = "|".join(map(re.escape, sorted(levels, key=len, reverse=True)))
    names = "|".join(map(re.escape, longest_first)) or "(?!)"
    pattern = re.compile(rf"(?:^|:)(({names})(?:\[((?:T\.)?(?:{known})|.*?)\])?)(?=:|$)", re.DOTALL)
    found = [pattern.findall(name) for name in encoder.names]

    def piece(text: str, factor: str, label: str) -> Piece:
        about = factors[factor]
        learning = () if about.expression is None else about.expression.learning
        learned = repr([encoder.state.get(call) for call in learning])
        if factor not in encoder.categories:
            return Piece("number", factor, label, learned=learned, text=text)
        own = [str(level) for level in encoder.categories[factor]]
        labels = {label for column in found for _, name, label in column if name == factor}
        without_column = [level for level in own if f"T.{level}" not in labels]
        if label in own and labels.issuperset(own):
            return Piece("level", about.category or factor, label, text=text)
        if label.startswith("T.") and len(without_column) == 1:
            level, reference = label.removeprefix("T."), without_column[0]
            return Piece("difference", about.category or factor, level, reference, text=text)
        return Piece("contrast", factor, label, learned=repr(own), text=text)

    def changed(text: str, factor: str, label: str) -> Piece:
        variables = factors[factor].variables
        own = tuple(changes[name] for name in variables if name in changes)
        return replace(piece(text, factor, label), variables=frozenset(variables), changes=own)

    return [tuple(changed(*parts) for parts in column) for column in found]


def _variables(pieces: Iterable[Piece]) -> set[str]:
    return {name for piece in pieces for name in piece.variables}


def _held(own: tuple[Piece, ...], every: list[tuple[Piece, ...]]) -> tuple[Piece, ...]:
    """Find the factors that must vanish for the columns that modify this one to vanish."""
    # A level's own indicator stands in for the intercept, so it narrows nothing.
    core = [piece for piece in own if piece.kind != "level"]
    factors, held = {piece.factor for piece in own}, []
    for other in every:
        if {piece.factor for piece in core} <= {piece.factor for piece in other}:
            held += [piece for piece in other if piece.factor not in factors]
        elif _variables(core) < _variables(other):  # a product in disguise, such as I(day * x)
            held += [piece for piece in other if not piece.variables <= _variables(own)]
    return tuple(dict.fromkeys(replace(piece, level="") for piece in held if piece.kind != "level"))


def coefficients_of(result: Result) -> list[Coefficient]:
    """Describe the coefficients, in their order."""
    target = result.target
    encoder, every = target.moderators, _pieces(target.moderators, result.changed_moderators)
    variables = {f.expr: set(about.variables) for f, about in encoder.terms.factors.items()}
    columns = []
    for name, own in zip(encoder.names, every, strict=True):
        numbers = {piece.factor for piece in own if piece.kind == "number"}
        used = {column for factor in numbers for column in variables[factor]}
        curve = frozenset(f for f, columns in variables.items() if columns & used) - numbers
        held = _held(own, every)
        columns.append(Coefficient(name, name, None, own, held, curve, result.changed_outcome))
    if len(target.effects) == 1:
        return columns
    return [
        replace(column, name=f"{effect}:{column.name}", effect=effect)
        for effect in target.effects
        for column in columns
    ]
