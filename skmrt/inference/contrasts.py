"""Read linear combinations of the coefficients, from matrices or text.

formulaic's LinearConstraints cannot stand in for the parser here. It rejects spellings that are
released: ``x = -1``, ``x == 0``, ``x * -2``, ``1e-3*x``, and bare names such as ``walking:day``.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmrt._messages import listing, suggestion
from skmrt._typing import Array

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


@dataclass(frozen=True, eq=False)
class Contrasts:
    """The quantities ``matrix @ β − constants``."""

    matrix: Array
    constants: Array
    labels: list[Any]

    def rank(self) -> int:
        """Count the independent restrictions, refusing ones that contradict each other."""

        def rank_of(matrix: Array) -> int:
            scale = np.abs(matrix).max(axis=0)
            return int(np.linalg.matrix_rank(matrix / np.where(scale > 0, scale, 1)))

        rank = rank_of(self.matrix)
        if rank_of(np.column_stack([self.matrix, self.constants])) > rank:
            raise ValueError("L has restrictions that cannot all hold. Remove the one in conflict.")
        return rank


def _position(name: Any, names: Sequence[str]) -> int:
    if name not in names:
        raise ValueError(
            f"L names {name!r}, which is not a coefficient.{suggestion(name, names)} "
            f"The coefficients are {listing(names, 20)}."
        )
    return names.index(name)


def _linear(node: ast.expr, size: int) -> Array:
    """Return the weights of b0, b1, ... in an expression, and last its constant."""
    match node:
        case ast.Name(name):
            return np.eye(size + 1)[int(name[1:])]
        case ast.Constant(float(number)):
            return number * np.eye(size + 1)[-1]
        case ast.UnaryOp(sign, operand):
            return _linear(operand, size) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(first, operator, second):
            left, right = _linear(first, size), _linear(second, size)
            if isinstance(operator, ast.Add | ast.Sub):
                return left + right if isinstance(operator, ast.Add) else left - right
            if isinstance(operator, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
                return left * right[-1] if left[:-1].any() else left[-1] * right
            if isinstance(operator, ast.Div) and right[-1] and not right[:-1].any():
                return left / right[-1]
    raise SyntaxError("not linear")


def _from_text(text: str, names: Sequence[str]) -> Contrasts:
    """Replace each name by an alias, so that no name is ever parsed."""
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    end = r"(?=[\s*/+=,)-]|$)"
    token = rf"({known}){end}|`([^`]+)`|({_NUMBER}){end}|([^\s*/+=,()-][^\s*/+=,)-]*)"

    def alias(match: re.Match[str]) -> str:
        if match[3]:
            return match[3] + ("." if match[3].isdigit() else "")
        return f"b{_position(match[1] or match[2] or match[4], names)}"

    rows = []
    for part in re.sub(token, alias, text).split(","):
        left, *right = re.split("==?", part, maxsplit=1)
        try:
            sides = [ast.parse(side.strip(), mode="eval").body for side in (left, *right, "0.")]
            rows.append(_linear(sides[0], len(names)) - _linear(sides[1], len(names)))
        except (SyntaxError, ValueError):
            raise ValueError(
                f"L={text!r} is not a linear combination of the coefficients. "
                f"Write it like '{names[0]} + 10*{names[-1]}' or '{names[-1]} = 0'."
            ) from None
    matrix, constants = np.array(rows)[:, :-1], -np.array(rows)[:, -1]
    labels = [text] if len(matrix) == 1 else _labels(matrix, constants, names)
    return Contrasts(matrix, constants, labels)


def _labels(matrix: Array, constants: Array, names: Sequence[str]) -> list[str]:
    def label(row: Array, constant: float) -> str:
        parts = [
            ("- " if weight < 0 else "+ ")
            + ("" if abs(weight) == 1 else f"{abs(weight):g}*")
            + name
            for weight, name in zip(row, names, strict=True)
            if weight
        ]
        return " ".join(parts).removeprefix("+ ") + (f" = {constant:g}" if constant else "")

    return [label(row, constant) for row, constant in zip(matrix, constants, strict=True)]


def _from_numbers(L: Any, names: Sequence[str]) -> Contrasts:
    if isinstance(L, Mapping | pd.Series):
        L = pd.DataFrame([dict(L)])
    try:
        matrix = np.atleast_2d(np.array(L, dtype=float))
    except (TypeError, ValueError):
        raise TypeError(
            f"L={L!r} is neither a matrix nor text. Give one weight for each of {listing(names)}."
        ) from None
    if isinstance(L, pd.DataFrame) and not isinstance(L.columns, pd.RangeIndex):
        matrix = matrix @ np.eye(len(names))[[_position(name, names) for name in L.columns]]
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise ValueError(
            f"L has shape {np.shape(L)}, but there are {len(names)} coefficients. "
            f"Give each row one weight for each of {listing(names, 20)}."
        )
    constants = np.zeros(len(matrix))
    labelled = isinstance(L, pd.DataFrame) and not isinstance(L.index, pd.RangeIndex)
    return Contrasts(
        matrix, constants, list(L.index) if labelled else _labels(matrix, constants, names)
    )


def read_contrasts(
    L: Any, names: Sequence[str], columns_of: Callable[[str], Sequence[int]] = lambda text: ()
) -> Contrasts:
    """Read text, a list of texts, a vector or matrix, or weights by name.

    A text for which `columns_of` finds coefficients stands for each of them.
    """

    def one(text: str) -> Contrasts:
        if text not in names and (columns := list(columns_of(text))):
            return _from_numbers(np.eye(len(names))[columns], names)
        return _from_text(text, names)

    texts = [L] if isinstance(L, str) else L
    is_sequence = isinstance(texts, list | tuple | np.ndarray | pd.Index)
    if is_sequence and len(texts) and all(isinstance(text, str) for text in texts):
        parts = [one(str(text)) for text in texts]
    else:
        parts = [_from_numbers(L, names)]
    matrix = np.vstack([part.matrix for part in parts])
    if not np.isfinite(matrix).all() or not matrix.any(axis=1).all():
        raise ValueError(
            "L has a row that is all zero, NaN or infinite. "
            "Give each row a finite weight on at least one coefficient."
        )
    constants = np.concatenate([part.constants for part in parts])
    return Contrasts(matrix, constants, [label for part in parts for label in part.labels])
