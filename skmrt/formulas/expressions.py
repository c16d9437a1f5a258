"""Evaluate a factor that is written in Python, such as ``I(center(day)**2)``.

formulaic's own evaluation adds booleans as a logical or, forgets what a repeated transform learned,
and lets a column hide the function of its name. So the expression is rewritten here.
"""

import ast
import math
import operator
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from skmrt.formulas.dialect import QUOTED
from skmrt.formulas.functions import (
    NAMESPACE,
    ROW_WISE,
    STATEFUL,
    as_logical,
    as_number,
    compare,
    cut,
)

EDITION = 4  # rises when a function changes its meaning, since a stored fit must keep the old one
_ARITHMETIC_METHODS = {"add", "radd", "sub", "rsub", "subtract"}
_COMPARING_METHODS = {"isin", "eq", "ne"}
_COMPARISONS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}


def _call(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    name = getattr(function, "__name__", "")
    if "_state" in kwargs and args:
        args = (np.asarray(args[0], dtype=float), *args[1:])
    elif isinstance(function, np.ufunc) and not name.startswith(("logical", "bitwise", "invert")):
        args = tuple(map(as_number, args))
    elif name in _ARITHMETIC_METHODS and hasattr(function, "__self__"):
        function = getattr(as_number(function.__self__), name)
    return function(*args, **kwargs)


def _xor(left: Any, right: Any) -> Any:
    if any(np.asarray(side).dtype.kind != "b" for side in (left, right)):
        raise ValueError("^ is not a power inside a call. Use **.")
    return left ^ right


def _growing(name: str, left: Any, right: Any) -> Any:
    """Take a power or a shift. Python's whole numbers have no limit, so 9**9**9 would never end."""
    if isinstance(left, int) and isinstance(right, int):
        bits = right * (math.log2(abs(left) or 1) if name == "pow" else 1)
        if bits > sys.float_info.max_exp:
            raise OverflowError("a number in it is too large to hold")
    return getattr(operator, name)(left, right)


_GROWING = {ast.Pow: "pow", ast.LShift: "lshift"}
_HELPERS = {
    "_call": _call,
    "_number": as_number,
    "_logical": as_logical,
    "_xor": _xor,
    "_growing": _growing,
}


def _apply(helper: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(helper, ast.Load()), list(args), [])


def _look_up(mapping: str, key: str) -> ast.Subscript:
    return ast.Subscript(ast.Name(mapping, ast.Load()), ast.Constant(key), ast.Load())


class _Rewriter(ast.NodeTransformer):
    """Turns columns and learned state into look-ups, and notes what the expression uses."""

    def __init__(self, quoted: Mapping[str, str], columns: frozenset[str], bound: set[str]) -> None:
        self.quoted, self.columns, self.bound = quoted, columns, bound
        self.variables: list[str] = []
        self.calls: set[str] = set()
        self.learning: list[str] = []

    def text(self, node: ast.expr) -> str:
        return re.sub(r"\b_quoted_\d+\b", lambda m: f"`{self.quoted[m[0]]}`", ast.unparse(node))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.bound or (node.id in NAMESPACE and node.id not in self.columns):
            return node
        self.variables.append(name := self.quoted.get(node.id, node.id))
        return _look_up("_columns", name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return node
        self.calls.add(f".{node.attr}")
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.calls.add("[]")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name, key = ast.unparse(node.func), self.text(node)
        self.calls.add(name)
        function = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
        is_comparison = getattr(function, "attr", None) in _COMPARING_METHODS
        if is_comparison and len(node.args) == 1 and isinstance(function, ast.Attribute):
            other = self.visit(node.args[0])
            return _apply("_compare", ast.Constant(function.attr), function.value, other)
        call = _apply("_call", function, *map(self.visit, node.args))
        call.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name in STATEFUL:
            self.learning.append(key)
            call.keywords.append(ast.keyword("_state", _look_up("_states", key)))
        return call

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.BitXor):
            return _apply("_xor", left, right)
        if isinstance(node.op, ast.Mult):  # right as it is, and it keeps a condition a condition
            return ast.BinOp(left, node.op, right)
        helper = "_logical" if isinstance(node.op, ast.BitAnd | ast.BitOr) else "_number"
        left, right = _apply(helper, left), _apply(helper, right)
        if name := _GROWING.get(type(node.op)):
            return _apply("_growing", ast.Constant(name), left, right)
        return ast.BinOp(left, node.op, right)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        name = _COMPARISONS.get(type(node.ops[0])) if len(node.ops) == 1 else None
        return (
            _apply("_compare", ast.Constant(name), node.left, *node.comparators) if name else node
        )

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        helper = "_logical" if isinstance(node.op, ast.Invert) else "_number"
        return ast.UnaryOp(node.op, _apply(helper, self.visit(node.operand)))


@dataclass(frozen=True, eq=False)
class Expression:
    """A compiled factor. `tree` is as it was written, with quoted names under their aliases."""

    code: Any
    tree: ast.expr
    quoted: Mapping[str, str]
    variables: tuple[str, ...]
    calls: frozenset[str]
    learning: tuple[str, ...]  # the calls that learn from the data, as written

    @property
    def is_row_wise(self) -> bool:
        """Whether the text alone shows that a row's value does not depend on other rows."""
        return all(name in ROW_WISE or name.startswith("contr.") for name in self.calls)

    def is_condition(self, is_boolean: Callable[[str], bool]) -> bool:
        """Tell whether it gives true or false, as a comparison or a boolean column does."""
        root = self.tree
        while isinstance(root, ast.Call) and root.args and ast.unparse(root.func) == "I":
            root = root.args[0]
        if isinstance(root, ast.Name):
            return is_boolean(self.quoted.get(root.id, root.id))
        if isinstance(root, ast.Call):
            return getattr(root.func, "attr", None) in _COMPARING_METHODS
        is_logic = isinstance(getattr(root, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)
        return is_logic or isinstance(root, ast.Compare)

    def __call__(
        self, data: Mapping[str, Any], state: Mapping[str, dict[str, Any]], edition: int
    ) -> Any:
        """Evaluate, with the meanings that the functions had in an edition of the dialect."""
        columns = {name: pd.Series(data[name], copy=False) for name in self.variables}
        names = {**NAMESPACE, **_HELPERS, "_columns": columns, "_states": state}
        names["_compare"] = partial(compare, is_checked=edition >= 4)
        if edition <= 2:
            names["cut"] = partial(cut, _first_code=0)
        if edition == 1:
            names |= {name: TRANSFORMS[name] for name in ("cr", "cs", "cc", "exp10")}
            names |= {"_number": NAMESPACE["I"], "_xor": np.bitwise_xor}
            names["_call"] = lambda function, /, *args, **kwargs: function(*args, **kwargs)
        with np.errstate(all="ignore"):
            return eval(self.code, names)


@lru_cache(maxsize=512)
def read_expression(text: str, hiding: frozenset[str]) -> Expression:
    """Compile a factor. `hiding` are the columns that share a name with a function or constant."""
    quoted: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        if match[1] is None and match[0][0] != "`":
            return match[0]
        quoted[alias := f"_quoted_{len(quoted)}"] = (
            match[0][1:-1] if match[1] is None else ast.literal_eval(match[1])
        )
        return alias

    code = re.sub(rf"\bQ\(\s*((?!`)(?:{QUOTED}))\s*\)|{QUOTED}", unquote, text).strip()
    tree = ast.parse(code, mode="eval")
    bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
        node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    rewriter = _Rewriter(quoted, hiding, bound)
    rewritten = ast.fix_missing_locations(rewriter.visit(ast.parse(code, mode="eval")))
    return Expression(
        code=compile(rewritten, "<formula>", "eval"),
        tree=tree.body,
        quoted=quoted,
        variables=tuple(dict.fromkeys(rewriter.variables)),
        calls=frozenset(rewriter.calls),
        learning=tuple(dict.fromkeys(rewriter.learning)),
    )
