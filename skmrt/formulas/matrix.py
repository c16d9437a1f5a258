"""Multiply evaluated factors into the columns of a formula."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C

from skmrt._typing import Array
from skmrt.formulas.factors import Numbers
from skmrt.formulas.functions import Category
from skmrt.formulas.terms import INTERCEPT, Terms

Values = Mapping[str, Numbers | Category]
# The matrix as (columns, rows), the columns' names, and the term of each.
Matrix = tuple[Array, tuple[str, ...], tuple[str, ...]]


def _products(terms: Terms, values: Mapping[str, Numbers], n_rows: int) -> Matrix:
    names, term_of, products = [], [], []
    for term in terms.terms:
        backwards = [  # as in R, the first factor varies fastest
            zip(values[f.expr].names(f.expr), values[f.expr].columns.values(), strict=True)
            for f in term.factors[::-1]
            if term.degree
        ]
        for product in itertools.product(*backwards):
            names.append(":".join(name for name, _ in product[::-1]) or INTERCEPT)
            term_of.append(str(term) if term.degree else INTERCEPT)
            products.append([column for _, column in product[::-1]] or [np.ones(1)])
    matrix = np.empty((len(names), n_rows))
    for row, (first, *rest) in zip(matrix, products, strict=True):
        np.multiply(first, rest.pop() if rest else 1, out=row)
        for column in rest:
            row *= column
    return matrix, tuple(names), tuple(term_of)


def _for_formulaic(value: Numbers | Category) -> object:
    if isinstance(value, Category):
        return C(pd.Series(value.values), value.contrasts, **value.options)
    if None in value.columns:
        return value.columns[None]
    return FactorValues(
        dict(value.columns),
        kind="numerical",
        spans_intercept=value.redundant is not None,
        drop_field=value.redundant,
        format="{name}[{field}]",
        encoded=False,
    )


def build(terms: Terms, values: Values, n_rows: int) -> Matrix:
    """Return the columns. formulaic codes the categories, and drops what is redundant.

    Plain numbers need neither. Multiplying those here halves the time of a small fit, and takes a
    third of the memory.
    """
    numbers = {n: v for n, v in values.items() if isinstance(v, Numbers) and v.redundant is None}
    if all(factor.expr in numbers or factor.expr == "1" for factor in terms.factors):
        return _products(terms, numbers, n_rows)
    looked_up = [
        Term(
            [Factor(f.expr, eval_method="lookup") if f.expr in values else f for f in term.factors]
        )
        for term in terms.terms
    ]
    spec = ModelSpec(SimpleFormula(looked_up, _ordering="none"), na_action="ignore", output="numpy")
    context = {name: _for_formulaic(value) for name, value in values.items()}
    with np.errstate(all="ignore"):
        found = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(n_rows)), context=context)
    places = found.model_spec.term_indices
    term_of = [str(t) if t.degree else INTERCEPT for t, columns in places.items() for _ in columns]
    matrix = np.array(np.asarray(found, dtype=float).T, order="C")
    return matrix, tuple(found.model_spec.column_names), tuple(term_of)
