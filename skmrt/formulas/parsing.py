"""Read a formula's text with formulaic, refusing what it would misread or choke on."""

import re
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, OrderedSet, Term

from skmrt.formulas.limits import MOST_COLUMNS, TooWide

QUOTED = r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_MOST_PRODUCTS = 50 * MOST_COLUMNS


def column_term(name: str) -> Term:
    """Make the term of a column, whose name is never parsed."""
    if name == "1":  # formulaic would take it for the intercept
        return Term([Factor("Q('1')", eval_method="python")])
    return Term([Factor(name, eval_method="lookup")])


def has_dot(text: Any) -> bool:
    """Tell whether a formula uses ``.`` for every feature."""
    bare = re.sub(QUOTED, "q", text) if isinstance(text, str) else ""
    return bool(re.search(r"(?<![\w.)\]])\.(?![\w.])", bare))


def _in_python(text: str, columns: Sequence[str]) -> str:
    """Respell the names that R allows and Python does not."""

    def respell(match: re.Match[str]) -> str:
        word = match[0]
        if word == "`1`":
            return "Q('1')"
        if match[1] is None:
            return word
        if word in columns and not text[match.end() :].lstrip().startswith("("):
            return f"`{word}`"
        is_rs = word.startswith("as.") or word in ("Boundary.knots", "include.lowest")
        return word.replace(".", "_").lower() if is_rs else word

    return re.sub(rf"{QUOTED}|(?<![\w.])([^\W\d]\w*(?:\.\w+)+)", respell, text)


class _Misread(ValueError):
    """The formula does not mean what it seems to."""


def _limited(terms: Any, count: int | None = None) -> Any:
    if len(terms) > MOST_COLUMNS or (count or 0) > _MOST_PRODUCTS:
        raise TooWide
    return terms


def _refuse_power(terms: Any, power: Any) -> None:
    (term,) = terms
    if term.degree:
        inner = "*".join(factor.expr for factor in term.factors)
        inner = inner if re.fullmatch(r"\w+|\w+\([^()]*\)", inner) else f"({inner})"
        raise _Misread(
            f"a power of {str(term)!r} is that term itself in a formula, where powers only expand "
            f"interactions. Write I({inner}**{power})."
        )


def _product(operator: Operator, left: Any, right: Any) -> Any:
    if len(left) == 1 and list(left) == list(right) and operator.symbol in "*:":
        _refuse_power(left, 2)
    _limited(left, len(left) * len(right))
    return _limited(operator.to_terms(left, right))


def _power(operator: Operator, base: Any, power: Any) -> Any:
    """Multiply step by step: formulaic lists every ordered product first."""
    text = str(next(iter(power), ""))
    if len(power) != 1 or not text.isdigit() or not int(text):
        if len(base) == 1:
            _refuse_power(base, text)
        raise _Misread(f"the power after {operator.symbol} must be a whole number above 0.")
    if len(base) == 1 and int(text) > 1:
        _refuse_power(base, text)
    terms = base
    for _ in range(min(int(text), len(base)) - 1):
        _limited(terms, len(terms) * len(base))
        terms = _limited(OrderedSet(term * other for term in terms for other in base))
    return terms


class _Resolver(DefaultOperatorResolver):
    features: tuple[str, ...] = ()

    @property
    def operators(self) -> list[Operator]:
        def guarded(old: Operator) -> Operator:
            if old.symbol == ".":
                to_terms: Any = lambda: OrderedSet(map(column_term, self.features))  # noqa: E731
            elif old.symbol in ("*", ":", "/", "in", "**", "^"):
                to_terms = partial(_power if old.symbol in ("**", "^") else _product, old)
            else:
                return old
            return Operator(
                old.symbol, arity=old.arity, precedence=old.precedence,
                associativity=old.associativity, fixity=old.fixity, to_terms=to_terms,
            )  # fmt: skip

        return [guarded(operator) for operator in super().operators]


@lru_cache(maxsize=256)
def parse_text(
    text: str, argument: str, dotted: tuple[str, ...], features: tuple[str, ...]
) -> tuple[Term, ...]:
    """Parse a one-sided formula. `dotted` are the columns whose names hold a dot."""
    resolver = _Resolver()
    resolver.features = features
    parser = DefaultFormulaParser(operator_resolver=resolver)
    try:
        formula = Formula(_in_python(text.strip().removeprefix("~"), dotted), _parser=parser)
    except _Misread as error:
        raise ValueError(f"In {argument}={text!r}, {error}") from None
    except TooWide:
        raise TooWide(
            f"{argument} would have more columns than the limit of {MOST_COLUMNS:,}. Use fewer "
            "terms, or interactions of a lower order."
        ) from None
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"{argument}={text!r} is not a valid formula: {str(error).splitlines()[0]} Write it "
            "like 'day + location', with backticks around a name such as `step count`. A "
            "name that Python reserves, such as `class`, cannot stand inside a call."
        ) from None
    if not isinstance(formula, SimpleFormula):
        raise ValueError(
            f"{argument}={text!r} has more than one side. Give only what stands to the right of ~."
        )
    return tuple(formula)
