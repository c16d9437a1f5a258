"""Parse a formula or a list of columns, before any data is encoded."""

import ast
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import pandas as pd
from formulaic.parser.types import Factor, Term

from skmrt._lazy import lazy
from skmrt._storage import stored
from skmrt.formulas.dialect import is_awkward, refuse_r_formula
from skmrt.formulas.expressions import Expression, read_expression
from skmrt.formulas.functions import CATEGORIES, NAMESPACE, SPLINES
from skmrt.formulas.limits import MOST_COLUMNS
from skmrt.formulas.parsing import check_length, column_term, has_dot, parse_text
from skmrt.formulas.protocols import ColumnNames

INTERCEPT = "Intercept"
CONSTANT = Term([Factor("1", eval_method="literal")])


@stored("FactorFacts")
@dataclass(frozen=True)
class FactorFacts:
    """What the text of one factor says about it."""

    variables: tuple[str, ...] = ()
    calls: frozenset[str] = frozenset()
    category: str | None = None  # the column, where the factor is C(column, ...) or its like
    width: int = 1  # at least
    expression: Expression | None = None  # None for a column or a number


def _declared_width(call: ast.Call, function: str) -> int:
    """Read the number of columns of a spline or polynomial from its arguments."""
    given = {keyword.arg: keyword.value for keyword in call.keywords}
    size = given.get("degree" if function == "poly" else "df", next(iter(call.args[1:]), None))
    if isinstance(size, ast.Constant) and isinstance(size.value, int):
        return size.value - (function in ("cr", "cs", "cc") or "include_intercept" in given)
    return 1


@lru_cache(maxsize=512)
def _expression_facts(text: str, hiding: frozenset[str]) -> FactorFacts:
    expression = read_expression(text, hiding)
    root, category, width = expression.tree, None, 1
    while isinstance(root, ast.Call) and root.args and ast.unparse(root.func) in CATEGORIES:
        root = root.args[0]
    if isinstance(root, ast.Name) and root is not expression.tree:
        category = expression.quoted.get(root.id, root.id)
    elif isinstance(root, ast.Call) and (function := ast.unparse(root.func)) in {*SPLINES, "poly"}:
        width = _declared_width(root, function)
    return FactorFacts(expression.variables, expression.calls, category, width, expression)


def _facts(terms: Iterable[Term], columns: Iterable[str]) -> dict[Factor, FactorFacts]:
    hiding = frozenset(NAMESPACE.keys() & columns)

    def facts(factor: Factor) -> FactorFacts:
        if factor.eval_method is Factor.EvalMethod.PYTHON:
            return _expression_facts(factor.expr, hiding)
        return FactorFacts((factor.expr,) if factor.eval_method is Factor.EvalMethod.LOOKUP else ())

    return {factor: facts(factor) for term in terms for factor in term.factors}


@stored("Terms")
@dataclass(frozen=True)
class Terms:
    """The terms of a one-sided formula.

    `variables` maps each column of X that they use to whether it stands only inside ``C()``.
    """

    terms: tuple[Term, ...]
    argument: str = field(compare=False)
    variables: Mapping[str, bool] = field(compare=False)

    def __or__(self, other: "Terms") -> "Terms":
        """Join two formulas; errors then name the argument of the right-hand one."""
        terms = sorted(dict.fromkeys(self.terms + other.terms), key=lambda term: term.degree)
        return Terms(tuple(terms), other.argument, merge_variables([self, other]))

    def __str__(self) -> str:
        shown = [str(term) for term in self.terms if term.degree]
        return " + ".join((shown or ["1"]) if self.has_intercept else ["0", *shown])

    @property
    def has_intercept(self) -> bool:
        """Whether the first column is constant."""
        return self.terms[0].degree == 0

    @lazy
    def factors(self) -> dict[Factor, FactorFacts]:
        """The distinct factors."""
        return _facts(self.terms, self.variables)

    @property
    def is_plain(self) -> bool:
        """Whether every factor is a column as it stands."""
        return not any(about.expression for about in self.factors.values())

    @property
    def spline_variables(self) -> set[str]:
        """The columns that pass through a spline."""
        return {v for f in self.factors.values() if f.calls & SPLINES.keys() for v in f.variables}

    def having(self, terms: Iterable[Term]) -> "Terms":
        """Make another formula from some of these factors."""
        terms = tuple(terms)
        used = {
            name for about in _facts(terms, self.variables).values() for name in about.variables
        }
        return Terms(terms, self.argument, {n: c for n, c in self.variables.items() if n in used})

    def names_using(self, variables: set[str]) -> set[str]:
        """Name every term that uses one of these columns."""
        using = {f for f, about in self.factors.items() if variables.intersection(about.variables)}
        return {str(term) for term in self.terms if using.intersection(term.factors)}

    def without(self, variables: set[str]) -> "Terms":
        """Leave out every term that uses one of these columns."""
        using = self.names_using(variables)
        return self.having(term for term in self.terms if str(term) not in using) if using else self

    def count_columns(self, widths: Mapping[str, int], spanning: Iterable[str]) -> int:
        """Count the encoded columns, given each factor's beside an intercept.

        A category, like any factor that is `spanning` the intercept, can stand in for its own
        absence. So a term spans one block of columns for each subset of those factors, and
        formulaic keeps each block once.
        """
        spanning, blocks = set(spanning), set()
        for term in self.terms:
            factors = {f.expr for f in term.factors if widths.get(f.expr)}
            optional = factors & spanning
            if (span := math.prod(widths[f] + (f in optional) for f in factors)) > MOST_COLUMNS:
                return span
            for size in range(len(optional) + 1):
                subsets = itertools.combinations(optional, size)
                blocks |= {frozenset(factors.difference(left)) for left in subsets}
            if len(blocks) > 10 * MOST_COLUMNS:
                break
        return sum(math.prod(widths[factor] for factor in block) for block in blocks)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "factors"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update((name, value) for name, value in state.items() if name != "factors")


def merge_variables(formulas: Iterable[Any]) -> dict[str, bool]:
    """Collect the columns that several formulas, or anything with `variables`, use."""
    merged: dict[str, bool] = {}
    for terms in formulas:
        for name, as_category in terms.variables.items():
            merged[name] = as_category and merged.get(name, True)
    return merged


def _nested_in_condition(
    terms: tuple[Term, ...], condition: Factor, about: FactorFacts
) -> tuple[Term, ...]:
    """Make a condition a category, as R does, so that ``flag/day`` has a slope on each side."""
    present = {frozenset(term.factors) for term in terms}
    margins = {factors - {condition} for factors in present if condition in factors}
    if margins - {frozenset()} <= present:  # those rows have their slopes already
        return terms
    is_written = about.expression is not None or condition.expr.isidentifier()
    category = Factor(
        f"C({condition.expr})" if is_written else f"C(`{condition.expr}`)", eval_method="python"
    )
    return tuple(Term(category if f == condition else f for f in term.factors) for term in terms)


def _read_text(
    text: str, argument: str, table: ColumnNames, features: Sequence[str]
) -> tuple[Term, ...]:
    check_length(text, argument)
    awkward = tuple(filter(is_awkward, table.names))
    try:
        terms, nests = parse_text(text, argument, awkward, tuple(features) if has_dot(text) else ())
        facts = _facts(terms, table.names)
    except (RecursionError, MemoryError):  # both are how Python's parser says "too deep"
        raise ValueError(
            f"{argument} has an expression that is too long or too deeply nested. Compute it as a "
            "column of X beforehand."
        ) from None
    for factor in nests & facts.keys():
        expression = facts[factor].expression
        if (
            expression.is_condition(table.is_boolean)
            if expression
            else table.is_boolean(factor.expr)
        ):
            terms = _nested_in_condition(terms, factor, facts[factor])
    return terms


def parse(
    value: Any,
    argument: str,
    table: ColumnNames,
    features: Sequence[str] = (),
    offsets: bool = False,
) -> Terms:
    """Parse a formula or a list of columns, and check that X has the columns.

    ``.`` stands for `features`.
    """
    refuse_r_formula(argument, value)
    if isinstance(value, str) and value != "1" and value in table.names:
        value = [value]
    if isinstance(value, str):
        terms = _read_text(value, argument, table, features)
    elif pd.api.types.is_list_like(value, allow_sets=False) and not isinstance(value, Mapping):
        terms = (CONSTANT, *map(column_term, dict.fromkeys(map(str, value))))
    else:
        raise TypeError(
            f"{argument}={value!r} is neither a formula nor a list of columns. "
            "Write it like 'day + location' or ['day', 'location']."
        )
    if not terms:
        raise ValueError(f"{argument}={value!r} has no terms. Use '1' for a constant.")
    variables: dict[str, bool] = {}
    for about in _facts(terms, table.names).values():
        if "lag" in about.calls:
            raise ValueError(
                f"{argument} uses lag(), which would run across participants. Make the lagged "
                "column first, with df.groupby(participant)[column].shift()."
            )
        if "offset" in about.calls and not offsets:
            raise ValueError(
                f"{argument} uses offset(), which belongs in the controls of EMEE or PEMEE alone. "
                "For a difference, subtract it from the outcome or make it a control."
            )
        for name in about.variables:
            table.require(name, argument)
            variables[name] = name == about.category and variables.get(name, True)
    if INTERCEPT in variables:
        raise ValueError(
            f"{argument} uses a column named {INTERCEPT!r}, a reserved name. Rename it."
        )
    return Terms(terms, argument, variables)


def split_offsets(controls: Terms) -> tuple[Terms, Terms | None]:
    """Take ``offset(x)`` out of the controls, and return ``exp(offset(x))`` beside the rest."""
    found = [
        t for t in controls.terms if any("offset" in controls.factors[f].calls for f in t.factors)
    ]
    if not found:
        return controls, None
    for term in found:
        tree = getattr(controls.factors[term.factors[0]].expression, "tree", None)
        if term.degree > 1 or not (
            isinstance(tree, ast.Call) and ast.unparse(tree.func) == "offset"
        ):
            raise ValueError(
                f"controls has {str(term)!r}, but an offset must be a term of its own, as in "
                "'day + offset(log(minutes))'."
            )
    exposure = Factor(f"exp({' + '.join(map(str, found))})", eval_method="python")
    rest = [term for term in controls.terms if term not in found] or [CONSTANT]
    return controls.having(rest), controls.having([Term([exposure])])
