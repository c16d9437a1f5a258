"""Keep Arrow out of pickles. Where pyarrow is installed, pandas holds all text in it."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype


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


class HoldsFrames:
    """Pickles the text in its tables as plain objects."""

    def __getstate__(self) -> dict[str, Any]:
        return _converted(dict(vars(self)), _as_objects)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_converted(state, _as_text))
