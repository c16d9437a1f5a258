"""The terms that a formula for S may lack: its variables' squares and products."""

import itertools
import keyword
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmrt._typing import Array
from skmrt.equations.clusters import Rows
from skmrt.equations.design import interact, orthonormalise
from skmrt.fitting.analysis import Analysis
from skmrt.formulas.levels import level_codes
from skmrt.nuisance.columns import Columns

_MOST_COLUMNS = 60  # added ones; the check costs their square, and with more would outlast the fit
_FEWEST_VALUES = 6  # for a spline of three columns


@dataclass(frozen=True, eq=False)
class Variable:
    """A column of X, as numbers to be standardised or as the codes of levels."""

    values: Array
    n_levels: int | None
    mean: float = 0.0
    scale: float = 1.0

    @property
    def width(self) -> int:
        """The number of its columns beside an intercept."""
        return 1 if self.n_levels is None else self.n_levels - 1

    def columns(self, span: slice) -> Array:
        """Encode some rows."""
        if self.n_levels is None:
            return (self.values[None, span] - self.mean) / self.scale
        return (self.values[span] == np.arange(1, self.n_levels)[:, None]).astype(float)


@dataclass(frozen=True, eq=False)
class Wider:
    """Pairs of variables, each of which gives some columns."""

    f_s: Array
    variables: Mapping[str, Variable]
    terms: Sequence[tuple[str, str]]
    is_complete: bool  # no term was left out for its size

    @property
    def term_of(self) -> Array:
        """The number of each column's term."""
        widths = [self.variables[a].width * self.variables[b].width for a, b in self.terms]
        return np.repeat(np.arange(len(widths)), widths)

    def columns(self, span: slice) -> list[Array]:
        """Return each term's columns on some rows."""
        encoded = {name: variable.columns(span) for name, variable in self.variables.items()}
        return [interact(encoded[a], encoded[b]) for a, b in self.terms]

    def beside_f_s(self, rows: Rows) -> Array:
        """Return f_s and then the terms' columns."""
        return np.concatenate([rows.of(self.f_s), *self.columns(rows.span)])


def wider_columns(analysis: Analysis, widen: bool) -> Wider:
    """List the squares and then the products, as far as they are few enough."""
    encoder, variables = analysis.f_s.encoder, {}
    for name in encoder.terms.variables if widen else ():
        values = analysis.trial.features.get(name, name in encoder.levels)
        if name in encoder.levels:
            levels = encoder.levels[name]
            variables[name] = Variable(level_codes(values, levels), len(levels))
        else:
            variables[name] = Variable(values, None, values.mean(), values.std() or 1.0)
    squares = [(name, name) for name, variable in variables.items() if variable.n_levels is None]
    wanted, terms, width = [*squares, *itertools.combinations(variables, 2)], [], 0
    for a, b in wanted:
        more = variables[a].width * variables[b].width
        if width + more <= _MOST_COLUMNS:
            terms.append((a, b))
            width += more
    return Wider(analysis.f_s.design.columns, variables, terms, len(terms) == len(wanted))


class WiderAnalysis(Analysis):
    """An analysis with the added columns in f_s and the controls, and its nuisances as they were.

    It serves a side calculation on the rows alone: its recipes do not know the new columns.
    """

    def __init__(self, narrow: Analysis, wider: Wider) -> None:
        super().__init__(replace(narrow.spec, external_effects=()), narrow.data, narrow.trial)
        added = np.concatenate(wider.columns(slice(None)))
        added_names = [":".join(wider.terms[term]) for term in wider.term_of]

        def widened(columns: Columns) -> Columns:
            names = [f"column {j}" for j in range(columns.design.rank)] + added_names
            design = orthonormalise(np.concatenate([columns.design.columns, added]), names)
            return Columns(design, columns.recipe)

        self.bounds = narrow.bounds[: len(self.all_studies)]
        self.f_s, self.g = widened(narrow.f_s), widened(narrow.g)
        self.p_h, self.missingness, self.m = narrow.p_h, narrow.missingness, narrow.m


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _takes_a_spline(values: Array) -> bool:
    knots = np.quantile(values, [0, 1 / 3, 2 / 3, 1])
    return len(np.unique(values)) >= _FEWEST_VALUES and bool((np.diff(knots) > 0).all())


def formula_with(analysis: Analysis, wider: Wider, lacking: Sequence[tuple[str, str]]) -> str:
    """Write S's formula with a curve for each lacking square, and each lacking product."""
    terms = analysis.spec.shared
    spelling = {
        factor: factor.expr if about.expression else _quoted(factor.expr)
        for factor, about in terms.factors.items()
        if about.variables
    }
    factor_of: dict[str, Any] = {}  # the first factor that is about one variable alone
    for factor, about in terms.factors.items():
        if len(about.variables) == 1:
            factor_of.setdefault(about.variables[0], factor)
    added = []
    for name in (a for a, b in lacking if a == b):
        factor = factor_of.get(name)
        is_plain = factor is not None and terms.factors[factor].expression is None
        if is_plain and _takes_a_spline(wider.variables[name].values):
            spelling[factor] = f"ns({_quoted(name)}, df=3)"
        else:
            added.append(f"I({_quoted(name)}**2)")
    for pair in lacking:
        if pair[0] != pair[1]:
            added.append(":".join(spelling.get(factor_of.get(n), _quoted(n)) for n in pair))
    kept = [
        ":".join(spelling[f] for f in t.factors if f in spelling) for t in terms.terms if t.degree
    ]
    formula = " + ".join(kept + added)
    return formula if terms.has_intercept else f"0 + {formula}"
