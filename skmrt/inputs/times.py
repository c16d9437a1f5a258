"""Read a column that orders the decision points."""

import numpy as np
import pandas as pd

from skmrt._messages import listing
from skmrt._typing import Array
from skmrt.inputs.table import Column
from skmrt.inputs.values import read_numbers, refuse_missing

_ISO_DATE = r"\s*\d{4}-\d\d-\d\d"
_OTHER_DATE = r"\d[/.-]\w+[/.-]\d|\d:\d\d"


def _from_text(column: Column) -> pd.Series:
    """Read ISO 8601, the one way to write a date that has no other meaning."""
    texts = column.values.dropna().astype(str)
    if texts.str.match(_ISO_DATE).all():
        dates = pd.to_datetime(
            column.values.astype(object).str.strip(), format="ISO8601", utc=True, errors="coerce"
        )
        if dates.count() == len(texts):
            return dates
    if texts.str.contains(_OTHER_DATE).any():
        raise ValueError(
            f"{column.label} holds dates as text, such as {listing(texts.unique()[:2])}, that are "
            "not all in ISO form. Convert it with pd.to_datetime, giving their format."
        )
    return column.values


def read_times(column: Column) -> Array:
    """Return numbers, or else numpy's dates or durations. Dates with a zone are put in UTC."""
    values, rows = column.values, np.arange(len(column.values))
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    kind = pd.api.types.infer_dtype(values)
    if kind == "string":
        values = _from_text(Column(values, column.label))
    if kind in ("date", "datetime") or values.dtype.kind == "M":
        times = pd.to_datetime(values, utc=True).to_numpy(dtype="datetime64[us]")
    elif values.dtype.kind == "m":
        times = values.astype("timedelta64[us]").to_numpy()
    else:
        times = read_numbers(Column(values, column.label), rows)
    refuse_missing(np.isnan(times), rows, column.label, "Every row needs its time.")
    return times
