"""The words that a report or a plot prints for the user's names."""

import copy
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

from skmrt._messages import listing, plain, suggestion, warn
from skmrt.exceptions import LabelWarning
from skmrt.formulas.terms import Terms
from skmrt.results.coefficients import Piece, coefficients_of
from skmrt.results.facts import Facts, Known, Model, Source
from skmrt.results.result import Result
from skmrt.results.wording import Names, in_a_list

# A quoted string, or else a name that is neither a function's nor a keyword's.
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`|(?<![\w.])([^\W\d][\w.]*+)(?!\(|=[^=])""")
_NAME = None  # the owner of a column's or a term's name; a value's owner is its column
_IRREGULAR = {"person": "people", "child": "children", "woman": "women", "man": "men"}


def _spelling(value: Any) -> str:
    """Spell alike the values that a user would take for one, such as 1, 1.0, "1" and True."""
    value = plain(value)
    if isinstance(value, Real) and float(value).is_integer():
        return str(int(float(value))) if isinstance(value, bool | float) else str(value)
    text = str(value)
    return {"True": "1", "False": "0"}.get(text, re.sub(r"^(-?\d+)\.0$", r"\1", text))


def _study_column(facts: Facts) -> str:
    return facts.study_column or "study"


def _names_in(facts: Facts) -> Iterator[Any]:
    """Yield the columns and terms that the methods may mention."""
    yield from (facts.groups_column, facts.weight_column, *dict(facts.unmeasured))
    yield from (name for model in facts.models.values() for name in model.columns)
    formulas = [facts.shared, facts.controls, facts.exposure, facts.mediator]
    for given in (facts.p_h, facts.p_r, facts.p_s, *facts.models.values()):
        if isinstance(given, Known):
            yield from (value for value in given.by_arm.values() if isinstance(value, str))
        elif isinstance(given, Model):
            formulas.append(given.terms)
    for terms in filter(None, formulas):
        yield from terms.variables
        yield from (str(term) for term in terms.terms if term.degree)
        yield from (factor.expr for factor in terms.factors if factor.expr != "1")


def _roles(result: Result) -> Iterator[tuple[str | None, Any]]:
    """Yield each name that a label could be meant for, after its owner."""
    target, facts = result.target, result.facts
    names = [target.outcome, target.treatment, *target.moderators.terms.variables]
    names += [*target.moderators.term_of, *target.parts]
    for coefficient in coefficients_of(result):
        names += [coefficient.name, coefficient.column]
        names += [name for piece in coefficient.pieces for name in (piece.text, piece.factor)]
    names += [name for _, part in facts.parts() for name in _names_in(part)]
    yield from ((_NAME, name) for name in names if name is not None)
    yield from ((target.treatment or "A", arm) for arm in target.arms)
    yield from ((_study_column(facts), source.study) for source in facts.sources)
    for column, domain in target.domain.items():
        yield from ((column, level) for level in domain.limits if domain.discrete)
    for factor, about in target.moderators.terms.factors.items():
        levels = target.moderators.categories.get(factor.expr, ())
        yield from ((about.category or factor.expr, level) for level in levels)


class Labels(Names):
    """Gives each of the user's labels to the one name or value that it can be meant for."""

    _treatment, _studies = "A", "study"  # the columns that own the arms and the studies

    def __init__(
        self,
        labels: Any,
        results: Iterable[Result],
        unit: str = "participant",
        also_known: Iterable[str] = (),
    ) -> None:
        """Warn of labels that are of no use, unless they are for a column in `also_known`."""
        if labels is not None and not isinstance(labels, Mapping):
            raise TypeError(
                f"labels={labels!r:.80} is not a mapping. Write it like {{'day': 'Day of study'}}."
            )
        self.unit = unit
        owners: dict[str, set[str | None]] = defaultdict(set)
        for owner, name in (role for result in results for role in _roles(result)):
            owners[str(name) if owner is _NAME else _spelling(name)].add(owner)
        self._columns = {name for name, found in owners.items() if _NAME in found}
        self._words: dict[tuple[str | None, str], str] = {}
        unused, excused = [], set(also_known)
        # Pairs come last, so that they overrule a bare key.
        for key, words in sorted((labels or {}).items(), key=lambda item: type(item[0]) is tuple):
            column, value = key if isinstance(key, tuple) and len(key) == 2 else (_NAME, key)
            name = value if isinstance(value, str) and value in owners else _spelling(value)
            found = owners.get(name, set())
            if column is not _NAME:
                found = found & {str(column)}
            if len(found) > 1:
                _warn_of_several(key, found)
            elif found:
                self._words[next(iter(found)), name] = str(words)
            elif str(value if column is _NAME else column) not in excused:
                unused.append(key)
        if unused:
            warn(
                f"labels names {listing(unused)}, which is no term, column or value of the fits."
                f"{suggestion(unused[0], sorted(owners))} Correct it, or leave it out.",
                LabelWarning,
            )

    def of(self, result: Result) -> "Labels":
        """Return these labels, for the arms and the studies of one fit."""
        own = copy.copy(self)
        own._treatment, own._studies = result.target.treatment or "A", _study_column(result.facts)
        return own

    @property
    def units(self) -> str:
        """The plural of the unit."""
        *before, last = self.unit.split(" ")
        regular = re.sub("(?<=[^aeiou])y$", "ie", re.sub("(s|x|ch|sh)$", r"\1e", last)) + "s"
        return " ".join([*before, _IRREGULAR.get(last, regular)])

    def other_units(self, source: Source) -> str | None:
        """Name what a summary counts, where that cannot be taken for the unit."""
        is_unknown = source.role == "summary" and self.unit != "participant"
        return "independent units" if is_unknown else None

    def has(self, name: str) -> bool:
        """Tell whether a column or a term has a label."""
        return (_NAME, name) in self._words

    def column(self, name: str) -> str:
        """Name a column, a term or a part of an effect."""
        return self._words.get((_NAME, name), name)

    def level(self, column: str, value: Any, unlabelled: str | None = None) -> str:
        """Name one of a column's values."""
        return self._words.get((column, _spelling(value)), unlabelled or str(value))

    def arm(self, value: Any) -> str:
        """Name an arm."""
        return self.level(self._treatment, value)

    def study_name(self, value: Any) -> str:
        """Name a study or a summary."""
        return self.level(self._studies, value)

    def study(self, value: Any) -> str:
        """Name a study or a summary within a sentence."""
        return f"“{self.study_name(value)}”"

    def expression(self, text: str) -> str:
        """Write a factor: by its own label, or else with those of the columns inside it."""
        if self.has(text):
            return self.column(text)
        if text in self._columns and "(" not in text:  # one column, whatever its name holds
            return text
        return _TOKEN.sub(
            lambda found: self._words.get((_NAME, found[1] or found[2]), found[0]), text
        )

    def terms(self, terms: Terms) -> list[str]:
        """Name a formula's terms. A category goes by its column, whatever its coding."""

        def factor(own: Any) -> str:
            column = None if self.has(own.expr) else terms.factors[own].category
            return self.expression(column or own.expr)

        names = (
            self.column(str(term)) if self.has(str(term)) else " × ".join(map(factor, term.factors))
            for term in terms.terms
            if term.degree
        )
        return list(dict.fromkeys(names))

    def formula(self, terms: Terms) -> str:
        """List a formula's terms."""
        return in_a_list(self.terms(terms))

    def factor(self, piece: Piece) -> str:
        """Name a piece's factor."""
        return self.expression(piece.factor)


def _warn_of_several(key: Any, owners: set[str | None]) -> None:
    columns = sorted(owner for owner in owners if owner is not _NAME)
    roles = [f"a value of {column!r}" for column in columns]
    if _NAME in owners:
        roles.append("a column or term")
    warn(
        f"labels has the key {key!r}, which is {in_a_list(roles)}, so it is applied to none of "
        f"them. For a value, say whose it is, with a key such as {(columns[0], key)!r}.",
        LabelWarning,
    )
