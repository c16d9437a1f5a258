"""Tables as they leave Python, in a pickle or for R.

Where pyarrow is installed, pandas holds all text in it. A pickle would then need pyarrow, and R's
reticulate cannot read it.
"""

import inspect
import sys
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

import pandas as pd
from pandas.api.types import infer_dtype

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])


def _as_objects(values: Any) -> Any:
    return values.astype(object) if isinstance(values.dtype, pd.StringDtype) else values


def _as_text(values: Any) -> Any:
    is_text = values.dtype == object and infer_dtype(values) == "string"
    return values.infer_objects() if is_text else values


def _converted(value: Any, convert: Callable[[Any], Any]) -> Any:
    """Apply `convert` to every index and column, in a value or in a dict of them."""
    if type(value) is dict:
        return {key: _converted(inner, convert) for key, inner in value.items()}
    if isinstance(value, pd.MultiIndex):
        return value.set_levels([convert(level) for level in value.levels], verify_integrity=False)
    if isinstance(value, pd.Index):
        return convert(value)
    if isinstance(value, pd.Series):
        return convert(value).set_axis(_converted(value.index, convert))
    if isinstance(value, pd.DataFrame):
        frame = value.copy()
        for j in range(frame.shape[1]):
            frame.isetitem(j, convert(frame.iloc[:, j]))
        frame.index, frame.columns = (_converted(axis, convert) for axis in frame.axes)
        return frame
    return value


def under_reticulate() -> bool:
    """Tell whether this Python runs inside R."""
    return "rpycall" in sys.modules


def _is_called_by_r() -> bool:
    """Tell whether R itself called the function that asks, so that no Python frame is above it."""
    frame = inspect.currentframe()
    return frame is not None and frame.f_back is not None and frame.f_back.f_back is None


def _as_r_reads(value: Any) -> Any:
    """Keep a table's labels in R, whose row names are one level of distinct values."""
    if type(value) is dict:
        return {key: _as_r_reads(inner) for key, inner in value.items()}
    if isinstance(value, pd.DataFrame) and (value.index.nlevels > 1 or not value.index.is_unique):
        # The index stays too: reticulate restores it when the table comes back for a plot.
        named = [name for name in value.index.names if name and name not in value.columns]
        value = value.copy()
        for place, name in enumerate(named):
            value.insert(place, name, value.index.get_level_values(name))
    return _converted(value, _as_objects)


def readable_in_r(function: FunctionT) -> FunctionT:
    """Make a function's table keep its labels where R is the caller. Python sees no change."""

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        result = function(*args, **kwargs)
        return _as_r_reads(result) if _is_called_by_r() else result

    return cast(FunctionT, call) if under_reticulate() else function


class HoldsFrames:
    """Hands the text in its tables to a pickle, or to R, as plain objects."""

    if not TYPE_CHECKING and under_reticulate():  # elsewhere, no attribute should pay for this

        def __getattribute__(self, name: str) -> Any:
            value = super().__getattribute__(name)
            if not _is_called_by_r():
                return value
            return readable_in_r(value) if inspect.ismethod(value) else _as_r_reads(value)

    def __getstate__(self) -> dict[str, Any]:
        return _converted(dict(vars(self)), _as_objects)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_converted(state, _as_text))
