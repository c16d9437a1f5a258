"""One view of X, whatever its type, and the arguments that go with it row for row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skmrt._messages import listing, suggestion
from skmrt.inputs.exports import blank_marks


@dataclass(frozen=True, eq=False)
class Column:
    """One value per row of X, with the words that errors call it by."""

    values: pd.Series
    label: str
    name: str | None = None


def _from_arrow(array: Any) -> pd.Series:
    if "_view" in str(array.type):  # text that few of Arrow's functions can read
        kind = "category" if str(array.type).startswith("dictionary") else object
        return pd.Series(array.to_pylist(), dtype=kind)
    return array.to_pandas(integer_object_nulls=True)


def _workable(values: pd.Series) -> pd.Series:
    """Convert the Arrow types that pandas cannot sort or index, and blank the missing marks."""
    kind = str(values.dtype) if isinstance(values.dtype, pd.ArrowDtype) else ""
    if kind.startswith("dictionary") or "_view" in kind:
        values = _from_arrow(values.array.__arrow_array__())
    return blank_marks(values)


def as_frame(value: Any) -> Any:
    """Return a pandas object as it is, and another library's frame or series through narwhals."""
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray | str | float | None):
        return value
    if type(value).__module__.startswith("narwhals."):
        return as_frame(value.to_native())
    if hasattr(value, "column_names"):  # Arrow's own conversion keeps its dictionaries' order
        return value.to_pandas(integer_object_nulls=True)  # floats would merge long ids
    if type(value).__module__.startswith("pyarrow.") and hasattr(value, "to_pandas"):
        return _from_arrow(value).array
    return nw.from_native(value, pass_through=True, allow_series=True)


def is_frame(value: Any) -> bool:
    """Tell whether what `as_frame` returned has columns."""
    return isinstance(value, pd.DataFrame | nw.DataFrame)


def _to_pandas(series: nw.Series[Any]) -> pd.Series:
    """Convert without needing pyarrow."""
    dtype = series.dtype
    if dtype in (nw.Int128, nw.UInt128):  # numpy has no such type
        return pd.Series(series.to_list(), dtype=object)
    values = series.to_numpy()
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(values, dtype.categories, ordered=True))
    if dtype.is_integer() and series.null_count():
        values = pd.array(series.to_list())  # floats would merge long ids
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:  # numpy's are in UTC
        return pd.Series(values).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return pd.Series(values, dtype="category" if dtype == nw.Categorical else None, copy=False)


def _as_array(value: Any) -> Any:
    """Convert to numpy without turning numbers into text or unmasking missing values."""
    if np.ma.isMaskedArray(value):
        return np.where(np.ma.getmaskarray(value), np.array(None), value.data.astype(object))
    array = np.asarray(value)
    return np.asarray(value, dtype=object) if array.dtype.kind in "US" else array


class Table:
    """The columns of X by name. X itself is never copied or changed.

    `array_names` names the columns of an array; by default they are x0, x1, and so on.
    """

    def __init__(self, X: Any, array_names: Sequence[str] | None = None) -> None:
        if sparse.issparse(X):
            raise TypeError("X is sparse, which is not supported. Pass X.toarray().")
        X = pd.DataFrame(X) if isinstance(X, Mapping) else as_frame(X)
        if isinstance(X, nw.LazyFrame):
            raise TypeError("X is a LazyFrame. Pass X.collect().")
        if not is_frame(X):
            X = _as_array(X)
            if X.ndim != 2:
                raise ValueError(
                    f"X has {X.ndim} dimensions, not 2. Reshape your data to one row per decision "
                    "point, or pass a data frame."
                )
        self._data = X
        self.n_rows: int = X.shape[0]
        self.index: pd.Index | None = X.index if isinstance(X, pd.DataFrame) else None
        self._order: tuple[str, pd.Index] | None = None if self.index is None else ("X", self.index)
        self._labels = labels = list(X.columns) if is_frame(X) else list(range(X.shape[1]))
        self.has_names = labels != list(range(len(labels)))
        if self.has_names:
            self.names = [str(label) for label in labels]
        elif array_names is None:
            self.names = [f"x{j}" for j in labels]
        elif len(array_names) == len(labels):
            self.names = list(array_names)
        else:
            self.names = []
        self.n_columns = len(labels)
        self._fetched: dict[str, Column] = {}

    def require(self, name: str, argument: str) -> None:
        """Raise unless exactly one column has this name."""
        count = self.names.count(name)
        if count > 1:
            raise ValueError(
                f"{argument} names {name!r}, but X has {count} columns of that name. "
                "Rename or drop all but one."
            )
        if count == 0:
            columns = listing(self.names, 20) or "none"
            raise ValueError(
                f"{argument} names {name!r}, which is not a column of X."
                f"{suggestion(name, self.names)} The columns are {columns}."
            )

    def column(self, name: str) -> Column:
        """Fetch a column that `require` has passed."""
        if name not in self._fetched:
            self._fetched[name] = self._fetch(name)
        return self._fetched[name]

    def _fetch(self, name: str) -> Column:
        position = self.names.index(name)
        if isinstance(self._data, pd.DataFrame):
            values = self._data[self._labels[position]]
        elif isinstance(self._data, np.ndarray):
            values = pd.Series(self._data[:, position], copy=False)
        else:
            values = _to_pandas(self._data[self._labels[position]])
        return Column(_workable(values), f"column {name!r}", name)

    def without(self, names: Sequence[str]) -> Any:
        """Return X in its own type, less these columns."""
        if isinstance(self._data, pd.DataFrame):
            return self._data.drop(columns=[self._labels[self.names.index(n)] for n in names])
        is_array = isinstance(self._data, np.ndarray)  # whose other columns would be renamed
        return self._data if is_array else self._data.drop(names).to_native()

    def is_boolean(self, name: str) -> bool:
        """Tell whether a column holds true and false, as against 0 and 1."""
        return (
            name in self.names and pd.api.types.infer_dtype(self.column(name).values) == "boolean"
        )

    def has_other_numbers_than(self, column: Column) -> bool:
        """Tell whether X has a column of this name, whose numbers are not these."""
        if column.name is None or self.names.count(column.name) != 1:
            return False
        both = column.values, self.column(column.name).values
        if not all(map(pd.api.types.is_numeric_dtype, both)):
            return False
        given, own = (values.to_numpy(float, na_value=np.nan) for values in both)
        return not np.allclose(given, own, rtol=1e-6, atol=0, equal_nan=True)

    def argument(self, argument: str, value: Any) -> Column:
        """Resolve an argument that is the name of a column, or has one value per row."""
        if isinstance(value, str):
            if value not in self.names and self.index is not None and value in self.index.names:
                values = _workable(pd.Series(self.index.get_level_values(value)))
            else:
                self.require(value, argument)
                values = self.column(value).values
            return Column(values, f"{argument} (column {value!r})", value)
        value = as_frame(value)
        if is_frame(value) and value.shape[1] == 1:
            value = value[value.columns[0]]
        values = _workable(self._series(argument, value))
        if len(values) != self.n_rows:
            raise ValueError(
                f"{argument} has length {len(values):,} but X has {self.n_rows:,} rows. Give one "
                "value per row of X, or the name of a column."
            )
        if isinstance(value, pd.Series):
            self._check_order(argument, value.index)
        name = getattr(value, "name", None)
        if isinstance(name, str) and name:
            return Column(values, f"{argument} (column {name!r})", name)
        return Column(values, argument)

    @staticmethod
    def _series(argument: str, value: Any) -> pd.Series:
        if isinstance(value, pd.Series):
            return value
        if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
            return pd.Series(value)
        if isinstance(value, nw.Series):
            return _to_pandas(value)
        array = _as_array(value)
        if array.ndim == 2 and array.shape[1] == 1:
            array = array[:, 0]
        if array.ndim != 1:
            found = repr(value) if array.ndim == 0 else f"of shape {array.shape}"
            raise ValueError(
                f"{argument} is {found}, but {argument} should be a 1d array with one value per "
                "row of X, or the name of a column."
            )
        return pd.Series(array, copy=False)

    def _check_order(self, argument: str, index: pd.Index) -> None:
        """Refuse a Series that pandas would align one way and position another."""
        if self._order is None:
            self._order = (argument, index)
        owner, expected = self._order
        if not index.equals(expected) and index.isin(expected).all():
            raise ValueError(
                f"{argument} is a Series whose index is that of {owner} in another order, so its "
                f"rows may not line up. Reindex it like {owner}, or pass {argument}.to_numpy() to "
                "match by position."
            )
