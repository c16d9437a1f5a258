"""Parse a formula or a list of columns, before any data is encoded."""

import ast
import itertools
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from skmrt._lazy import lazy
from skmrt._storage import stored
from skmrt.inputs.table import Table

MOST_COLUMNS = 2000
INTERCEPT = "Intercept"
_SPLINES = {"bs", "cr", "cs", "cc"}
# Calls that give numbers, and whose value on a row depends on that row and stored state alone.
_NUMERIC_CALLS = {"bs", "poly", "scale", "center", "log", "log2", "log10", "exp", "I", "Q"}


@stored("FactorFacts")
@dataclass(frozen=True)
class FactorFacts:
    """What the text of one factor says about it."""

    variables: tuple[str, ...] = ()
    calls: frozenset[str] = frozenset()
    category: str | None = None  # the column, where the factor is C(column, ...)
    width: int = 1
    numeric: bool = True  # given numeric variables
    names: frozenset[str] = frozenset()  # bare names that formulaic defines, unless X does


def _declared_width(call: ast.Call, function: str) -> int:
    """Read the number of columns of a spline or polynomial from its arguments."""
    given = {keyword.arg: keyword.value for keyword in call.keywords}
    size = given.get("degree" if function == "poly" else "df", next(iter(call.args[1:]), None))
    if isinstance(size, ast.Constant) and isinstance(size.value, int):
        return size.value
    knots = given.get("knots")
    return len(knots.elts) + 1 if isinstance(knots, ast.List | ast.Tuple) else 1


@lru_cache(maxsize=512)
def _expression_facts(expression: str) -> FactorFacts:
    quoted: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        quoted[alias := f"_quoted_{len(quoted)}"] = match[1] or match[3]
        return alias

    code = re.sub(r"`([^`]+)`|\bQ\((['\"])(.+?)\2\)", unquote, expression)
    root = ast.parse(code.strip(), mode="eval").body
    nodes = list(ast.walk(root))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    names = [n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in functions]
    called = frozenset(ast.unparse(call.func) for call in calls)
    category, width = None, 1
    if isinstance(root, ast.Call) and root.args:
        function, first = ast.unparse(root.func), root.args[0]
        if function == "C" and isinstance(first, ast.Name):
            category = quoted.get(first.id, first.id)
        elif function in {*_SPLINES, "poly"}:
            width = _declared_width(root, function)
    return FactorFacts(
        variables=tuple(dict.fromkeys(quoted.get(n, n) for n in names if n not in TRANSFORMS)),
        calls=called,
        category=category,
        width=width,
        numeric=called <= _NUMERIC_CALLS and not re.search(r"include_intercept|['\"]", code),
        names=frozenset(n for n in names if n in TRANSFORMS),
    )


def facts(factor: Factor) -> FactorFacts:
    """Describe a factor."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return FactorFacts(variables=(factor.expr,))
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        return FactorFacts(numeric=factor.expr == "1")
    return _expression_facts(factor.expr)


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
        return {factor: facts(factor) for term in self.terms for factor in term.factors}

    @property
    def spline_variables(self) -> set[str]:
        """The columns that pass through a spline."""
        return {v for f in self.factors.values() if f.calls & _SPLINES for v in f.variables}

    def count_columns(self, levels: Mapping[str, list[Any]]) -> int:
        """Count the encoded columns, given the levels of the categorical variables.

        A term spans one block of columns for each subset of its categorical factors, and formulaic
        keeps each block once.
        """
        width, categorical = {}, set()
        for factor, about in self.factors.items():
            is_lookup = factor.eval_method is Factor.EvalMethod.LOOKUP
            variable = factor.expr if is_lookup else about.category
            width[factor] = about.width
            if variable is not None and variable in levels:
                width[factor] = len(levels[variable]) - 1
                categorical.add(factor)
        blocks = set()
        for term in self.terms:
            factors = frozenset(term.factors if term.degree else ())
            optional = factors & categorical
            for size in range(len(optional) + 1):
                blocks |= {factors - set(left) for left in itertools.combinations(optional, size)}
        return sum(math.prod(width[factor] for factor in block) for block in blocks)


def merge_variables(formulas: Iterable[Terms]) -> dict[str, bool]:
    """Collect the columns that several formulas use."""
    merged: dict[str, bool] = {}
    for terms in formulas:
        for name, as_category in terms.variables.items():
            merged[name] = as_category and merged.get(name, True)
    return merged


def check_width(n_columns: int, what: str, detail: str = "") -> None:
    """Refuse a design too wide to build."""
    if n_columns > MOST_COLUMNS:
        raise ValueError(
            f"{what} would have {n_columns:,} columns, more than the limit of {MOST_COLUMNS:,}."
            f"{detail} Use fewer terms or levels, and leave out ids and free text."
        )


@lru_cache(maxsize=256)
def _parse_text(text: str, argument: str) -> tuple[Term, ...]:
    try:
        formula = Formula(text.strip().removeprefix("~"))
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


def parse(value: Any, argument: str, table: Table) -> Terms:
    """Parse a formula or a list of columns, and check that X has the columns."""
    if isinstance(value, str) and value != "1" and value in table.names:
        value = [value]
    if isinstance(value, str):
        terms = _parse_text(value, argument)
    elif pd.api.types.is_list_like(value, allow_sets=False) and not isinstance(value, Mapping):
        # Built as objects, so that no name is ever parsed.
        columns = [Factor(name, eval_method="lookup") for name in dict.fromkeys(map(str, value))]
        terms = tuple(Term([factor]) for factor in (Factor("1", eval_method="literal"), *columns))
    else:
        raise TypeError(
            f"{argument}={value!r} is neither a formula nor a list of columns. "
            "Write it like 'day + location' or ['day', 'location']."
        )
    if not terms:
        raise ValueError(f"{argument}={value!r} has no terms. Use '1' for a constant.")
    variables: dict[str, bool] = {}
    for about in (facts(factor) for term in terms for factor in term.factors):
        if "lag" in about.calls:
            raise ValueError(
                f"{argument} uses lag(), which would run across participants. Make the lagged "
                "column first, with df.groupby(participant)[column].shift()."
            )
        for name in (*about.variables, *(about.names & set(table.names))):
            table.require(name, argument)
            variables[name] = name == about.category and variables.get(name, True)
    if INTERCEPT in variables:
        raise ValueError(
            f"{argument} uses a column named {INTERCEPT!r}, a reserved name. Rename it."
        )
    return Terms(terms, argument, variables)
