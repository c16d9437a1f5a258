"""Read a column that orders the decision points."""

from typing import Any

import numpy as np
import pandas as pd

from skmrt._messages import listing
from skmrt._typing import Array
from skmrt.inputs.table import Column
from skmrt.inputs.values import read_numbers

_ISO_DATE = r"\s*\d{4}-\d\d-\d\d"
_OTHER_DATE = r"\d[/.-]\w+[/.-]\d|\d:\d\d"
_ISO_ZONE = r"([T ]\d[\d:.,]*)\s*(?:Z|[-+]\d\d(?::?\d\d)?)$"


def _from_text(column: Column, local: bool) -> pd.Series:
    """Read ISO 8601, the one way to write a date that has no other meaning."""
    stripped = column.values.astype(object).str.strip().replace("", None)
    texts = stripped.dropna().astype(str)
    if texts.str.match(_ISO_DATE).all():
        if local:
            stripped = stripped.str.replace(_ISO_ZONE, r"\1", regex=True)
        dates = pd.to_datetime(stripped, format="ISO8601", utc=True, errors="coerce")
        if dates.count() == len(texts):
            return dates
    if texts.str.contains(_OTHER_DATE).any():
        raise ValueError(
            f"{column.label} holds dates as text, such as {listing(texts.unique()[:2])}, that are "
            "not all in ISO form. Convert it with pd.to_datetime, giving their format."
        )
    return column.values


def _without_zone(moment: Any) -> Any:
    return moment.replace(tzinfo=None) if getattr(moment, "tzinfo", None) else moment


def read_times(column: Column, local: bool = False) -> Array:
    """Return numbers, or else numpy's dates or durations, with NaN or NaT where missing.

    Dates with a zone are put in UTC, or with `local` read as their own clocks showed them.
    """
    values = column.values
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    kind = pd.api.types.infer_dtype(values)
    if kind == "string":
        values = _from_text(Column(values, column.label), local)
    elif kind == "period":
        values = pd.Series(pd.PeriodIndex(values).to_timestamp())
    elif local and values.dtype == object:  # each row may have a zone of its own
        values = values.map(_without_zone)
    elif local and kind != "date" and values.dtype.kind == "M":
        values = values.dt.tz_localize(None)
    if kind in ("date", "datetime") or values.dtype.kind == "M":
        return pd.to_datetime(values, utc=True).to_numpy(dtype="datetime64[us]")
    if values.dtype.kind == "m":
        return values.astype("timedelta64[us]").to_numpy()
    return read_numbers(Column(values, column.label), np.arange(len(values)))
