"""Read a formula's text with formulaic, refusing what it would misread or choke on."""

import math
import re
from functools import lru_cache, partial
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, OrderedSet, Term

from skmrt.formulas.dialect import QUOTED, Misread, in_python
from skmrt.formulas.limits import MOST_COLUMNS, TooWide

_MOST_PRODUCTS = 50 * MOST_COLUMNS
# formulaic's time grows with the square of a formula's length.
_MOST_CHARACTERS, _MOST_OPERATORS = 40 * MOST_COLUMNS, 3 * MOST_COLUMNS
_NESTING_PRECEDENCE = 250  # as in R: above that of *, and below that of :


def column_term(name: str) -> Term:
    """Make the term of a column, whose name is never parsed."""
    if name == "1":  # formulaic would take it for the intercept
        return Term([Factor("Q('1')", eval_method="python")])
    return Term([Factor(name, eval_method="lookup")])


def has_dot(text: Any) -> bool:
    """Tell whether a formula uses ``.`` for every feature."""
    bare = re.sub(QUOTED, "q", text) if isinstance(text, str) else ""
    return bool(re.search(r"(?<![\w.)\]])\.(?![\w.])", bare))


def _limited(terms: Any, count: int | None = None) -> Any:
    if len(terms) > MOST_COLUMNS or (count or 0) > _MOST_PRODUCTS:
        raise TooWide
    return terms


def _refuse_power(terms: Any, power: Any) -> None:
    (term,) = terms
    if term.degree:
        inner = "*".join(factor.expr for factor in term.factors)
        inner = inner if re.fullmatch(r"\w+|\w+\([^()]*\)", inner) else f"({inner})"
        raise Misread(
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
        raise Misread(f"the power after {operator.symbol} must be a whole number above 0.")
    if len(base) == 1 and int(text) > 1:
        _refuse_power(base, text)
    terms = base
    for _ in range(min(int(text), len(base)) - 1):
        _limited(terms, len(terms) * len(base))
        terms = _limited(OrderedSet(term * other for term in terms for other in base))
    return terms


def _nested(inner: Any, outer: Any) -> Any:
    """Give ``a %in% b`` R's meaning, a:b. formulaic would add b itself."""
    first, *rest = outer
    return OrderedSet(term * math.prod(rest, start=first) for term in inner)


class _Resolver(DefaultOperatorResolver):
    def __init__(self, features: tuple[str, ...]) -> None:
        super().__init__()
        self.features = features
        self.nests: set[Factor] = set()  # the factors that another term is nested in

    def _nest(self, operator: Operator, left: Any, right: Any) -> Any:
        is_slash = operator.symbol == "/"
        self.nests.update(
            factor for term in (left if is_slash else right) for factor in term.factors
        )
        return _product(operator, left, right) if is_slash else _nested(left, right)

    @property
    def operators(self) -> list[Operator]:
        def guarded(old: Operator) -> Operator:
            if old.symbol == ".":
                to_terms: Any = lambda: OrderedSet(map(column_term, self.features))  # noqa: E731
            elif old.symbol in ("/", "in"):
                to_terms = partial(self._nest, old)
            elif old.symbol in ("*", ":", "**", "^"):
                to_terms = partial(_power if old.symbol in ("**", "^") else _product, old)
            else:
                return old
            precedence = _NESTING_PRECEDENCE if old.symbol == "in" else old.precedence
            grammar = {"arity": old.arity, "associativity": old.associativity, "fixity": old.fixity}
            return Operator(old.symbol, precedence=precedence, to_terms=to_terms, **grammar)

        return [guarded(operator) for operator in super().operators]


def check_length(text: str, argument: str) -> None:
    """Refuse a formula that would take long to parse."""
    if len(text) > _MOST_CHARACTERS or sum(map(text.count, "+-*/:(")) > _MOST_OPERATORS:
        raise TooWide(
            f"{argument} is too long: a formula may have {_MOST_CHARACTERS:,} characters and "
            f"{_MOST_OPERATORS:,} operators. Give a list of columns, or use fewer terms."
        )


@lru_cache(maxsize=256)
def parse_text(
    text: str, argument: str, awkward: tuple[str, ...], features: tuple[str, ...]
) -> tuple[tuple[Term, ...], frozenset[Factor]]:
    """Return a one-sided formula's terms, and the factors that others are nested in.

    `awkward` are the columns whose names R's dialect could hide.
    """
    resolver = _Resolver(features)
    parser = DefaultFormulaParser(operator_resolver=resolver)
    try:
        formula = Formula(in_python(text.strip().removeprefix("~"), awkward), _parser=parser)
    except Misread as error:
        raise ValueError(f"In {argument}={text!r:.300}, {error}") from None
    except TooWide:
        raise TooWide(
            f"{argument} would have more columns than the limit of {MOST_COLUMNS:,}. Use fewer "
            "terms, or interactions of a lower order."
        ) from None
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"{argument}={text!r:.300} is not a valid formula: {str(error).splitlines()[0]:.300} "
            "Write it like 'day + location', with backticks around a name such as `step count`. "
            "A name that Python reserves, such as `class`, cannot stand inside a call."
        ) from None
    if not isinstance(formula, SimpleFormula):
        raise ValueError(
            f"{argument}={text!r} has more than one side. Give only what stands to the right of ~."
        )
    return tuple(formula), frozenset(resolver.nests)
