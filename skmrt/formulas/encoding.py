"""Learn a formula's levels, knots and centres on some rows, and apply them to any."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor

from skmrt._messages import listing, suggestion, warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.exceptions import ExtrapolationWarning, LabelWarning
from skmrt.formulas.expressions import EDITION
from skmrt.formulas.factors import Numbers, classify, depends_on_other_rows
from skmrt.formulas.functions import Category
from skmrt.formulas.levels import distinct, with_levels
from skmrt.formulas.limits import TooWide, check_width
from skmrt.formulas.matrix import Matrix, Values, build
from skmrt.formulas.migration import upgrade_encoder
from skmrt.formulas.protocols import Features
from skmrt.formulas.splines import TIED_KNOTS
from skmrt.formulas.terms import Terms

_MOST_REPEATS = 2_000_000
_FAULTS = (
    FormulaicError,
    ArithmeticError,
    AttributeError,
    LookupError,
    NameError,
    TypeError,
    ValueError,
)


@stored("Encoder")
@dataclass(frozen=True, eq=False)
class Encoder:
    """A formula with all that it learned. It holds no rows."""

    terms: Terms
    levels: Mapping[str, list[Any]]  # of the columns that are categories, or stand inside C()
    ranges: Mapping[str, tuple[float, float]]  # of the columns inside splines
    state: Mapping[str, dict[str, Any]]  # of each call that learns, by its text
    categories: Mapping[str, list[Any]] = field(default_factory=dict)  # of each factor that is one
    ordered: frozenset[str] = frozenset()
    names: tuple[str, ...] = ()
    term_of: tuple[str, ...] = ()  # the term of each column
    numeric_names: tuple[str, ...] = ()  # the columns of each numeric factor on its own
    edition: int = 2  # of the dialect; pickles that name none are of the second
    # The controls that a study lacks, each with a value on which its terms can be evaluated there.
    unmeasured: tuple[tuple[str, float], ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgrade_encoder(state))

    def transform(self, features: Features, fill_unseen: bool = False) -> Array:
        """Encode rows, as (columns, rows).

        `fill_unseen` codes an unseen level as the reference, for rows that will get no weight.
        """
        values = self._evaluate(self._read(features, slice(None), fill_unseen), len(features))
        matrix, _, term_of = self._build(values, len(features), fill_unseen)
        return self._blank_unmeasured(matrix, term_of, features, slice(None))

    def _blank_unmeasured(
        self, matrix: Array, term_of: tuple[str, ...], features: Features, span: slice
    ) -> Array:
        """Set a control's terms to 0 in the studies that never measured it."""
        for name, _ in self.unmeasured:
            own = self.terms.names_using({name})
            gaps = pd.isna(features.get(name, name in self.levels)[span])
            matrix[np.ix_([term in own for term in term_of], gaps)] = 0
        return matrix

    @property
    def merged_knots(self) -> list[str]:
        """The splines that have fewer columns than were asked for, since their knots were tied."""
        return [call for call, state in self.state.items() if state.get("has_merged_knots")]

    def computed_categories(
        self, features: Features, span: slice = slice(None)
    ) -> dict[str, pd.Categorical]:
        """Evaluate the categories that are no column of X, such as ``C(day//7)``."""
        wanted = [
            factor
            for factor, about in self.terms.factors.items()
            if factor.expr in self.categories and about.expression and not about.category
        ]
        data = self._read(features, span) if wanted else {}
        n_rows = len(range(len(features))[span])
        found: dict[str, Any] = {f.expr: self._value(f, data, n_rows) for f in wanted}
        return {name: pd.Categorical(value.values) for name, value in found.items()}

    def warn_outside_range(self, features: Features) -> None:
        """Warn where a spline would be extrapolated."""
        for name, (low, high) in self.ranges.items():
            values = features.get(name)
            if outside := np.count_nonzero((values < low) | (values > high)):
                warn(
                    f"Column {name!r} is outside the fitted range, {low:g} to {high:g}, in "
                    f"{outside:,} rows. The spline is extended there, with no data behind it.",
                    ExtrapolationWarning,
                )

    def conditions(self, features: Features, span: slice) -> dict[str, Array]:
        """Evaluate the computed factors that are true or false, such as ``I(day > 20)``."""
        computed = [factor for factor, about in self.terms.factors.items() if about.expression]
        if not computed:
            return {}
        data, found = self._read(features, span), {}
        for factor in computed:
            value = self._value(factor, data, len(range(len(features))[span]))
            if isinstance(value, Numbers) and len(value.columns) == 1:
                (column,) = value.columns.values()
                if np.isin(column, (0, 1)).all():
                    found[factor.expr] = column
        return found

    def _read(self, features: Features, span: slice, fill: bool = False) -> dict[str, Any]:
        data, stand_ins = {}, dict(self.unmeasured)
        for name in self.terms.variables:
            values = features.get(name, name in self.levels)[span]
            if name in self.levels:
                what, levels = f"Column {name!r}", self.levels[name]
                fills = fill or name in stand_ins
                coded = with_levels(values, levels, what, fills, name in self.ordered)
                # Beside C(x), another factor may use x as numbers.
                is_number = not isinstance(values, pd.Categorical) and name in self._wrapped
                values = (
                    np.asarray(coded, float)
                    if is_number and not self.terms.variables[name]
                    else coded
                )
            elif isinstance(values, pd.Categorical):
                raise ValueError(
                    f"Column {name!r} held numbers in `fit` but now holds categories. "
                    "Convert it with pd.to_numeric."
                )
            elif name in stand_ins:
                values = np.nan_to_num(values, nan=stand_ins[name])
            data[name] = values
        return data

    @property
    def _wrapped(self) -> set[str | None]:
        return {about.category for about in self.terms.factors.values()}

    def _value(self, factor: Factor, data: Mapping[str, Any], n_rows: int) -> Numbers | Category:
        expression = self.terms.factors[factor].expression
        if expression is None:
            column = data[factor.expr]
            return Numbers({None: column}) if isinstance(column, np.ndarray) else Category(column)
        try:
            return classify(expression(data, self.state, self.edition), n_rows)
        except TooWide as error:
            raise TooWide(f"In {self.terms.argument}, {error}") from None
        except _FAULTS as error:
            raise ValueError(
                f"{factor.expr!r} in {self.terms.argument} could not be evaluated: "
                f"{str(error).rstrip('.')}. Formulas see the columns of X, np, and functions such "
                "as bs, ns, poly and C; write a power as I(x**2)."
            ) from error

    def _evaluate(self, data: Mapping[str, Any], n_rows: int) -> Values:
        factors = (f for f in self.terms.factors if f.eval_method is not Factor.EvalMethod.LITERAL)
        return {factor.expr: self._value(factor, data, n_rows) for factor in factors}

    def _build(self, values: Values, n_rows: int, fill: bool = False) -> Matrix:
        coded = dict(values)
        for name, value in values.items():
            if isinstance(value, Category):
                _refuse_undefined(name, pd.isna(value.values), self.terms)
                what = f"{name!r} in {self.terms.argument}"
                coded[name] = replace(
                    value, values=with_levels(value.values, self.categories[name], what, fill)
                )
        try:
            matrix, names, term_of = build(self.terms, coded, n_rows)
        except _FAULTS as error:
            raise ValueError(f"{self.terms.argument} could not be evaluated: {error}") from error
        if not self.terms.is_plain and not np.isfinite(matrix.sum()):
            for name, row in zip(names, matrix, strict=True):
                _refuse_undefined(name, ~np.isfinite(row), self.terms)
        return matrix, names, term_of


def _refuse_undefined(name: str, undefined: Array, terms: Terms) -> None:
    if count := np.count_nonzero(undefined):
        raise ValueError(
            f"{name!r} in {terms.argument} is NaN or infinite in {count:,} rows. "
            "Change the transform so that it is defined everywhere, as in log(x + 0.5)."
        )


def _check_width(terms: Terms, widths: Mapping[str, int], n_levels: Mapping[str, int]) -> None:
    """Count the columns before any is built; `n_levels` has the factors that span an intercept."""
    widest = max(n_levels, key=n_levels.__getitem__, default=None)
    detail = "" if widest is None else f" {widest!r} has {n_levels[widest]:,} levels."
    reduced = {**widths, **{name: count - 1 for name, count in n_levels.items()}}
    check_width(terms.count_columns(reduced, n_levels), terms.argument, detail, widest)


def _levels_of(name: str, value: Category, terms: Terms) -> list[Any]:
    _refuse_undefined(name, pd.isna(value.values), terms)
    levels = distinct(value.values) if value.levels is None else value.levels
    if value.reference is None:
        return levels
    first = [level for level in levels if value.reference in (level, str(level))]
    if not first:
        raise ValueError(
            f"{name!r} in {terms.argument} names a level that is not there. Use one of "
            f"{listing(levels)}." + suggestion(value.reference, levels)
        )
    position = value.reference
    if type(position) is int and 1 <= position <= len(levels) and levels[position - 1] != first[0]:
        warn(
            f"{name!r} in {terms.argument} makes the level {listing(first[:1])} the reference. R "
            f"would take the number for a position, and choose {listing([levels[position - 1]])}. "
            f"Name the level in quotes, as in ref='{position}', to say which you mean.",
            LabelWarning,
        )
    return [first[0], *(level for level in levels if level != first[0])]


def _repeats(weight: Array) -> Array:
    """Return row numbers that repeat in proportion to the weights; exactly, if they are whole."""
    for multiple in range(1, 13):
        counts = multiple * weight / weight.min()
        if counts.sum() < _MOST_REPEATS and np.allclose(counts, counts.round(), 0, 1e-6):
            return np.repeat(np.arange(len(weight)), counts.round().astype(int))
    counts = np.maximum(weight / weight.mean() * min(20, _MOST_REPEATS / len(weight)), 1)
    return np.repeat(np.arange(len(weight)), counts.round().astype(int))


def _read_columns(
    terms: Terms, features: Features, span: slice, inherited: Mapping[str, Any]
) -> Encoder:
    """Start an encoder with what the columns of X tell, before any expression is evaluated."""
    wrapped = {about.category for about in terms.factors.values()}
    levels, ranges, ordered, unmeasured = {}, {}, set(), []
    for name, as_category in terms.variables.items():
        values = features.get(name, as_category)[span]
        if isinstance(values, pd.Categorical) or name in wrapped:
            levels[name] = distinct(values)
            ordered |= {name} if getattr(values, "ordered", False) else set()
        elif name in terms.spline_variables:
            ranges[name] = (float(np.nanmin(values)), float(np.nanmax(values)))
        if features.is_unmeasured(name):
            unmeasured.append((name, 0.0 if name in levels else float(np.nanmedian(values))))
    column_of = {f.expr: a.category if a.expression else f.expr for f, a in terms.factors.items()}
    _check_width(
        terms,
        {factor.expr: about.width for factor, about in terms.factors.items() if about.variables},
        {factor: len(levels[column]) for factor, column in column_of.items() if column in levels},
    )
    expressions = [about.expression for about in terms.factors.values() if about.expression]
    state = {call: dict(inherited.get(call, {})) for e in expressions for call in e.learning}
    encoder = Encoder(terms, levels, ranges, state, ordered=frozenset(ordered), edition=EDITION)
    return replace(encoder, unmeasured=tuple(unmeasured))


def encode(
    terms: Terms,
    features: Features,
    span: slice = slice(None),
    inherit: Encoder | None = None,
) -> tuple[Encoder, Array]:
    """Learn an encoding on the rows of `span`, and return their matrix as (columns, rows).

    Transforms that also stand in `inherit` keep its knots and centres.
    """
    n_rows = len(range(len(features))[span])
    encoder = _read_columns(terms, features, span, {} if inherit is None else inherit.state)
    data = encoder._read(features, span)
    for factor, about in terms.factors.items():  # knots and centres come from measured values
        if lacking := list(filter(features.is_unmeasured, about.variables)):
            known = np.all([pd.notna(features.get(name)[span]) for name in lacking], axis=0)
            encoder._value(factor, {n: data[n][known] for n in about.variables}, known.sum())
    if features.weight is not None and not all(encoder.state.values()):
        rows = _repeats(features.weight[span])
        encoder._evaluate({name: values[rows] for name, values in data.items()}, len(rows))
    values = encoder._evaluate(data, n_rows)
    # A nuisance model may lose a column, but the effect must have the shape that was asked for.
    if encoder.merged_knots and terms.argument in ("moderators", "shared_moderators"):
        raise ValueError(f"In {terms.argument}, {encoder.merged_knots[0]!r} has {TIED_KNOTS}")
    for factor, about in terms.factors.items():
        if about.expression and not about.expression.is_row_wise:
            own = {name: data[name] for name in about.variables}
            if depends_on_other_rows(partial(encoder._value, factor), own, values[factor.expr]):
                raise ValueError(
                    f"{terms.argument} has a term whose value on a row depends on the other rows "
                    f"({factor.expr!r}), so it cannot be applied to new rows. Use center() or "
                    "scale(), or compute the column beforehand."
                )

    numbers = {name: value for name, value in values.items() if isinstance(value, Numbers)}
    categories = {n: _levels_of(n, v, terms) for n, v in values.items() if isinstance(v, Category)}
    spanning = {n: len(v.columns) for n, v in numbers.items() if v.redundant is not None}
    spanning |= {name: len(levels) for name, levels in categories.items()}
    _check_width(terms, {name: len(value.columns) for name, value in numbers.items()}, spanning)
    encoder = replace(encoder, categories=categories)
    matrix, names, term_of = encoder._build(values, n_rows)
    matrix = encoder._blank_unmeasured(matrix, term_of, features, span)
    numeric = tuple(column for name, value in numbers.items() for column in value.names(name))
    return replace(encoder, names=names, term_of=term_of, numeric_names=numeric), matrix
