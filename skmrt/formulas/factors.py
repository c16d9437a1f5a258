"""The value of one factor on some rows, and the check that it depends on no other row."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmrt._typing import Array
from skmrt.formulas.functions import Category


@dataclass(frozen=True, eq=False)
class Numbers:
    """A numeric factor's columns by field, which is None for a lone one."""

    columns: Mapping[Any, Array]
    redundant: Any = None  # the field that gives way to an intercept, if they span one

    def names(self, factor: str) -> list[str]:
        """Name the columns as formulaic does."""
        return [factor if field is None else f"{factor}[{field}]" for field in self.columns]


def classify(value: Any, n_rows: int) -> Numbers | Category:
    """Say whether an expression gave numbers or a category, with one value per row."""
    meta = getattr(value, "__formulaic_metadata__", None)
    value = getattr(value, "__wrapped__", value)
    columns: dict[Any, Any]
    if isinstance(value, Category):
        columns = {None: value.values}
    elif isinstance(value, Mapping | pd.DataFrame):
        columns = dict(value.items())
    elif np.ndim(value) == 2:
        fields = (meta and meta.column_names) or range(np.shape(value)[1])
        columns = dict(zip(fields, np.asarray(value).T, strict=True))
    else:
        columns = {None: value if np.ndim(value) else np.full(n_rows, value)}
    if any(np.shape(column) != (n_rows,) for column in columns.values()):
        raise ValueError("It does not give one value for each row.")
    if isinstance(value, Category):
        return value
    lone = columns.get(None, 0.0)
    if getattr(lone, "dtype", np.asarray(lone).dtype).kind not in "biuf":
        return Category(lone)
    numbers = {field: np.asarray(column, dtype=float) for field, column in columns.items()}
    return Numbers(numbers, meta.drop_field if meta and meta.spans_intercept else None)


def _as_matrix(value: Numbers | Category) -> Array:
    if isinstance(value, Category):
        return np.asarray(value.values, dtype=object)[None]
    return np.array(list(value.columns.values()))


def _codes(values: Any) -> Array:
    is_number = isinstance(values, np.ndarray) and values.dtype != object
    return values if is_number else pd.factorize(np.asarray(values))[0]


def depends_on_other_rows(
    evaluate: Callable[[Mapping[str, Any], int], Numbers | Category],
    data: Mapping[str, Any],
    value: Numbers | Category,
) -> bool:
    """Catch ``x - x.mean()`` and its like, by evaluating parts of the rows on their own.

    The parts are each half, and single rows at the extremes of every input and of the result.
    """
    whole = _as_matrix(value)
    n_rows = whole.shape[1]
    rows = {0, n_rows // 2, n_rows - 1}
    for values in map(_codes, [*data.values(), *whole[:3]]):
        rows |= {int(values.argmin()), int(values.argmax())}
    halves = [part for part in np.array_split(np.arange(n_rows), 2) if len(part)]
    for part in [*(np.array([row]) for row in rows), *halves]:
        try:
            again = _as_matrix(evaluate({n: v[part] for n, v in data.items()}, len(part)))
        except ValueError:
            return True
        if again.shape != whole[:, part].shape:
            return True
        if whole.dtype == object or again.dtype == object:
            same = (again.astype(object) == whole[:, part]) | pd.isna(whole[:, part])
        else:
            same = np.isclose(
                again, whole[:, part], 1e-9, 1e-9 * whole[np.isfinite(whole)].std(), True
            )
        if not same.all():
            return True
    return False
