"""Turn terms into a matrix through formulaic, with none of its silent defaults."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C, stateful_transform

from skmrt._messages import listing, suggestion, warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.exceptions import ExtrapolationWarning
from skmrt.inputs.splines import Spline, extended_spline
from skmrt.inputs.terms import INTERCEPT, Terms, check_width
from skmrt.inputs.trial import FeatureStore


def distinct(values: Any) -> list[Any]:
    """List the levels that occur, in order; whole numbers are written as such."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return list(pd.Categorical(values).remove_unused_categories().categories)
    found = sorted(pd.unique(np.asarray(values)).tolist())
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in found]


def discrete_levels(values: Any, as_category: bool) -> list[Any] | None:
    """List the levels of a categorical or two-valued feature."""
    if as_category or isinstance(values, pd.Categorical):
        return distinct(values)
    if len(np.unique(values[:20])) <= 2:
        low, high = values.min(), values.max()
        if ((values == low) | (values == high)).all():
            return distinct([low, high])
    return None


def level_codes(values: Any, levels: list[Any]) -> Array:
    """Find each value among the levels, or give -1."""
    values = pd.Categorical(values)
    place = {level: j for j, level in enumerate(levels)}
    return np.array([*(place.get(level, -1) for level in values.categories), -1])[values.codes]


def _with_levels(values: Any, levels: list[Any], what: str, fill: bool = False) -> pd.Categorical:
    codes = level_codes(values, levels)
    if not fill and (codes < 0).any():
        unseen = distinct(np.asarray(values)[codes < 0])
        raise ValueError(
            f"{what} has the level {listing(unseen)}, unseen in the rows that the model was fitted "
            f"to. Use the levels {listing(levels)}." + suggestion(unseen[0], levels)
        )
    return pd.Categorical.from_codes(np.maximum(codes, 0), levels)


def _category(data: Any, *args: Any, levels: Any = None, _state: Any = None, **kwargs: Any) -> Any:
    """Make ``C`` refuse an unseen level, which formulaic would code as the reference."""
    if "levels" not in _state:
        _state["levels"] = distinct(data) if levels is None else list(levels)
        check_width(len(_state["levels"]), "C()")
    coded = _with_levels(data, _state["levels"], "The argument of C()")
    return C(pd.Series(coded), *args, **kwargs)


# Given as the context, this also keeps the caller's variables out of formulas.
_CONTEXT = {"bs": stateful_transform(extended_spline), "C": stateful_transform(_category)}


# A variable's name, a column of formulaic's output, or a spline's expression and column.
Part: TypeAlias = str | int | tuple[str, int]


@stored("Encoder")
@dataclass(frozen=True, eq=False)
class Encoder:
    """A formula with the levels, knots and centres that it learned. It holds no rows.

    Where every factor is numeric, formulaic evaluates only the expressions that are not plain
    `splines`, and `products` lists the factors of each column. Writing the products straight into
    the result takes a third of the memory.
    """

    terms: Terms
    levels: Mapping[str, list[Any]]
    ranges: Mapping[str, tuple[float, float]]
    splines: Mapping[str, Spline]
    spec: ModelSpec | None
    products: list[tuple[Part, ...]] | None = None
    names: tuple[str, ...] = ()
    term_of: tuple[str, ...] = ()  # the term of each column

    @property
    def state(self) -> dict[str, Any]:
        """What the transforms learned from the data."""
        splines = {expression: spline.state for expression, spline in self.splines.items()}
        return {**({} if self.spec is None else self.spec.transform_state), **splines}

    def transform(self, features: FeatureStore, fill_unseen: bool = False) -> Array:
        """Encode rows, as (columns, rows).

        `fill_unseen` codes an unseen level as the reference, for rows that will get no weight.
        """
        data = self._read(features, slice(None), fill_unseen)
        return self._assemble(self._evaluate(data, len(features))[0], len(features))

    def warn_outside_range(self, features: FeatureStore) -> None:
        """Warn where a spline would be extrapolated."""
        for name, (low, high) in self.ranges.items():
            values = features.get(name)
            if outside := np.count_nonzero((values < low) | (values > high)):
                warn(
                    f"Column {name!r} is outside the fitted range, {low:g} to {high:g}, in "
                    f"{outside:,} rows. The spline is extended there, with no data behind it.",
                    ExtrapolationWarning,
                )

    def _read(self, features: FeatureStore, span: slice, fill: bool = False) -> dict[str, Any]:
        data = {}
        for name, as_category in self.terms.variables.items():
            values = features.get(name, name in self.levels)[span]
            if name in self.levels:
                coded = _with_levels(values, self.levels[name], f"Column {name!r}", fill)
                is_number = not isinstance(values, pd.Categorical) and name in self._numbers
                values = np.asarray(coded, dtype=float) if is_number and not as_category else coded
            elif isinstance(values, pd.Categorical):
                raise ValueError(
                    f"Column {name!r} held numbers in `fit` but now holds categories. "
                    "Convert it with pd.to_numeric."
                )
            data[name] = values
        return data

    @property
    def _numbers(self) -> set[str]:
        """Variables inside ``C()``, which another factor may use as numbers."""
        return {about.category for about in self.terms.factors.values() if about.category}

    def _evaluate(
        self, data: Mapping[str, Any], n_rows: int
    ) -> tuple[dict[Part, Any], ModelSpec | None]:
        """Return every part that the columns are made of, and what formulaic learned."""
        parts: dict[Any, Any] = dict(data)
        try:
            with np.errstate(all="ignore"):
                for expression, spline in self.splines.items():
                    parts |= {(expression, j): v for j, v in spline(data[spline.variable]).items()}
                if self.spec is None:
                    return parts, None
                frame = pd.DataFrame(data, index=pd.RangeIndex(n_rows), copy=False)
                matrix = self.spec.get_model_matrix(frame, context=_CONTEXT)
                return parts | dict(enumerate(np.asarray(matrix, dtype=float).T)), matrix.model_spec
        except (FormulaicError, TypeError, ValueError) as error:
            raise ValueError(
                f"{self.terms.argument} could not be evaluated: {error} Formulas see the columns "
                "of X, np and transforms such as bs, poly and C; write a power as I(x**2)."
            ) from error

    def _assemble(self, parts: Mapping[Part, Any], n_rows: int) -> Array:
        matrix = np.empty((len(self.names), n_rows))
        for j, row in enumerate(matrix):
            first, *rest = [parts[p] for p in (self.products[j] if self.products else [j])] or [1]
            np.multiply(first, rest.pop() if rest else 1, out=row)
            for factor in rest:
                row *= factor
        if (self.spec is not None or self.splines) and not np.isfinite(matrix.sum()):
            for name, row in zip(self.names, matrix, strict=True):
                if wrong := np.count_nonzero(~np.isfinite(row)):
                    raise ValueError(
                        f"{name!r} in {self.terms.argument} is NaN or infinite in {wrong:,} rows. "
                        "Change the transform so that it is defined everywhere, as in log(x + 0.5)."
                    )
        return matrix

    def _named(self, parts: Mapping[Part, Any], spec: ModelSpec | None) -> "Encoder":
        """Record what formulaic learned, and the names of the columns."""
        places = {} if spec is None else spec.term_indices
        known = [] if spec is None else spec.column_names
        if self.products is None:
            term_of = [str(term) for term, columns in places.items() for _ in columns]
            term_of = [INTERCEPT if term == "1" else term for term in term_of]
            return replace(self, spec=spec, names=tuple(known), term_of=tuple(term_of))
        choices: dict[Factor, list[Any]] = {
            factor: [part for part in parts if isinstance(part, tuple) and part[0] == factor.expr]
            or places.get(Term([factor]), [factor.expr])
            for factor in self.terms.factors
        }
        products, term_of = [], []
        for term in self.terms.terms:
            # As in R, the first factor varies fastest.
            backwards = [choices[factor] for factor in term.factors[::-1] if term.degree]
            expanded = [product[::-1] for product in itertools.product(*backwards)]
            products += expanded
            term_of += [str(term) if term.degree else INTERCEPT] * len(expanded)

        def name(part: Part) -> str:
            if isinstance(part, tuple):
                return f"{part[0]}[{part[1]}]"
            return part if isinstance(part, str) else known[part]

        names = [":".join(map(name, product)) or INTERCEPT for product in products]
        return replace(
            self, spec=spec, products=products, names=tuple(names), term_of=tuple(term_of)
        )

    def _refuse_row_dependence(self, data: Mapping[str, Any], matrix: Array) -> None:
        """Refuse ``x - x.mean()`` and its like, which would mean something else in `predict`."""
        for rows in ([0], [-1], [matrix.shape[1] // 2]):
            sample = {name: values[rows] for name, values in data.items()}
            try:
                again = self._assemble(self._evaluate(sample, 1)[0], 1)
            except ValueError:
                again = np.full((len(matrix), 1), np.nan)
            differs = ~np.isclose(again, matrix[:, rows]).all(axis=1)
            if differs.any():
                raise ValueError(
                    f"{self.terms.argument} has a term whose value on a row depends on the other "
                    f"rows ({listing(np.array(self.names)[differs])}), so it cannot be applied to "
                    "new rows. Use center() or scale(), or compute the column beforehand."
                )


def encode(
    terms: Terms,
    features: FeatureStore,
    span: slice = slice(None),
    inherit: Encoder | None = None,
) -> tuple[Encoder, Array]:
    """Learn an encoding on the rows of `span`, and return their matrix as (columns, rows).

    Transforms that also stand in `inherit` keep its knots and centres.
    """
    n_rows = len(range(len(features))[span])
    wrapped = {about.category for about in terms.factors.values()}
    levels, ranges = {}, {}
    for name, as_category in terms.variables.items():
        values = features.get(name, as_category)[span]
        if isinstance(values, pd.Categorical) or name in wrapped:
            levels[name] = distinct(values)
        elif name in terms.spline_variables:
            ranges[name] = (float(values.min()), float(values.max()))
    widest = max(levels, key=lambda name: len(levels[name]), default=None)
    detail = "" if widest is None else f" Column {widest!r} has {len(levels[widest]):,} levels."
    check_width(terms.count_columns(levels), terms.argument, detail)

    numeric = not levels and all(about.numeric for about in terms.factors.values())
    state = {} if inherit is None else inherit.state
    splines, evaluated = {}, [] if numeric else list(terms.terms)
    for factor in terms.factors if numeric else ():
        if factor.eval_method is Factor.EvalMethod.PYTHON:
            spline = Spline.read(factor.expr, state.get(factor.expr, {}))
            if spline and spline.variable in terms.variables:
                splines[factor.expr] = spline
            else:
                evaluated.append(Term([factor]))
    spec = None
    if evaluated:
        spec = ModelSpec(
            formula=SimpleFormula(evaluated, _ordering="none"),
            na_action="ignore",
            output="numpy",
            transform_state={key: part for key, part in state.items() if not key.startswith("C(")},
        )
    encoder = Encoder(terms, levels, ranges, splines, spec, [] if numeric else None)
    data = encoder._read(features, span)
    parts, spec = encoder._evaluate(data, n_rows)
    encoder = encoder._named(parts, spec)
    check_width(len(encoder.names), terms.argument)
    matrix = encoder._assemble(parts, n_rows)
    if any(not about.numeric and not about.category for about in terms.factors.values()):
        encoder._refuse_row_dependence(data, matrix)
    return encoder, matrix
