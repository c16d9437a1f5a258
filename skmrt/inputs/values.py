"""Read one column as numbers, labels, yes/no or a feature, on chosen rows."""

import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from skmrt._messages import count_rows, listing, plain, warn
from skmrt._typing import Array
from skmrt.exceptions import LabelWarning
from skmrt.inputs.table import Column

_YES_NO = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_LOOKS_NUMERIC = re.compile(r"\s*[-+−$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£]?\s*")
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]\d{1,3})?")
_INVISIBLE = re.compile(r"[\s\u00ad\u200b-\u200f\u2060\ufeff]")
_LEADING_ZEROS = re.compile(r"(?<![\d.])0+(?=\d)")
_DATES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")
_SINGLE_DIGITS = 6  # that any decimal keeps in single precision
_EXACT_IN_FLOATS = 2**53
# A column that the user made categorical is believed, up to this many number-like levels.
_MOST_NUMERIC_LEVELS = 100
SAS_ZERO = 16.0**-65  # what pandas makes of a zero in a SAS transport file


@dataclass(frozen=True, eq=False)
class Factorized:
    """A column as codes into its sorted distinct values; a missing or blank value is -1."""

    codes: Array
    values: Array

    def present(self, rows: Array) -> Array:
        """Return the codes that occur on these rows."""
        counts = np.bincount(self.codes[rows] + 1, minlength=len(self.values) + 1)
        return np.flatnonzero(counts[1:])

    def recode(self, new_codes: Any, rows: Array) -> Array:
        """Map the codes on these rows through `new_codes`, keeping -1 for missing."""
        return np.append(np.asarray(new_codes, dtype=np.intp), -1)[self.codes[rows]]


def _count_labels(values: Array) -> Factorized | None:
    """Factorize whole numbers of a narrow range by counting, which is faster than hashing."""
    low = int(values.min())
    if not 0 <= int(values.max()) - low <= len(values) or abs(low) > 2**62:
        return None
    offsets = np.subtract(values, low, dtype=np.intp, casting="unsafe")
    seen = np.bincount(offsets) > 0
    codes = offsets if seen.all() else (np.cumsum(seen) - 1)[offsets]
    return Factorized(codes, (np.flatnonzero(seen) + low).astype(values.dtype))


def read_labels(values: pd.Series) -> Factorized:
    """Factorize; a categorical column keeps the order of its categories."""
    is_whole = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biu" and len(values)
    if is_whole and (counted := _count_labels(values.to_numpy())):
        return counted
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, distinct = values.cat.codes.to_numpy(), values.cat.categories.to_numpy()
        order = np.arange(len(distinct))
    else:
        codes, index = pd.factorize(values)
        try:
            order = index.argsort()
        except TypeError:
            order = index.map(str).argsort()
        distinct = index.to_numpy()
    if distinct.dtype.kind in "mM":
        distinct = pd.Index(distinct).to_numpy(dtype=object)
    elif distinct.dtype.kind in "OS":
        blank = [isinstance(v, str | bytes) and not v.strip() for v in distinct]
        order = order[~np.array(blank, dtype=bool)[order]]
    elif distinct.dtype.kind == "f":
        order = order[~np.isnan(distinct[order])]  # Arrow holds NaN apart from null
    rank = np.full(len(distinct) + 1, -1)
    rank[order] = np.arange(len(order))
    return Factorized(rank[codes], distinct[order])


def as_code(value: Any) -> int | None:
    """Read a boolean, a whole number, or either as text in any case or padding."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str) and value.strip().casefold() in _YES_NO:
        return _YES_NO[value.strip().casefold()]
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return int(number) if number.is_integer() or abs(number) == SAS_ZERO else None


def read_yes_no(column: Column) -> Array:
    """Return 1, 0, or -1 where missing."""
    labels = read_labels(column.values)
    codes = [as_code(value) for value in labels.values]
    used = labels.present(np.arange(len(labels.codes)))
    if wrong := [labels.values[j] for j in used if codes[j] not in (0, 1)]:
        raise ValueError(
            f"{column.label} holds {listing(wrong)}, which is neither yes nor no. "
            "Code it as 0/1, True/False or yes/no."
        )
    return np.array([code or 0 for code in codes] + [-1])[labels.codes]


def _appearance(label: Any) -> str | Decimal:
    """Reduce a label to what a reader would take it for."""
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).casefold()
    return Decimal(text) if _PLAIN_NUMBER.fullmatch(text) else _LEADING_ZEROS.sub("", text)


def find_lookalikes(values: Array) -> tuple[Any, Any] | None:
    """Return two of these distinct labels that may be one, spelt in two ways."""
    seen: dict[Any, Any] = {}
    for value in values if values.dtype == object else ():
        first = seen.setdefault(_appearance(value), value)
        if first is not value:
            return first, value
    return None


def warn_lookalikes(values: Array, label: str) -> None:
    """Warn of labels that may be one, spelt in two ways."""
    if pair := find_lookalikes(values):
        # Escapes show what the eye cannot, such as an accent that is stored apart from its letter.
        first, second = (ascii(plain(value)) for value in pair)
        warn(
            f"{label} has labels that differ only in case, spaces, type, needless zeros or how an "
            f"accent is stored, such as {first}, {second}. They are kept apart. If they mean the "
            "same, clean them: with pd.to_numeric for numbers, or else with "
            ".astype(str).str.normalize('NFKC').str.strip().str.lower().",
            LabelWarning,
        )


def _floats(values: pd.Series, rows: Array, label: str) -> Array | None:
    """Return a copy of these rows as floats, or None if they are not numbers."""
    dtype = values.dtype
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {label} must hold real numbers.")
    if dtype.kind in "mM":
        raise ValueError(
            f"{label} holds dates or durations, which have no unit here. "
            "Convert it to a number, such as days since enrolment."
        )
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return values.to_numpy()[rows].astype(float, copy=False)
    taken = values.iloc[rows]
    if isinstance(dtype, pd.CategoricalDtype):
        taken = taken.astype(object)
    if types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype):
        return taken.to_numpy(dtype=float, na_value=np.nan, copy=True)
    missing = taken.isna().to_numpy()
    known = taken[~missing]
    if len(known) and types.infer_dtype(known) not in _NUMERIC_OBJECTS:
        return None
    numbers = np.full(len(rows), np.nan)
    numbers[~missing] = known.to_numpy(dtype=object).astype(float)
    return numbers


def _refuse_infinite(numbers: Array, rows: Array, label: str) -> Array:
    infinite = np.isinf(numbers)
    if infinite.any():
        raise ValueError(
            f"{label} is infinite in {count_rows(rows[infinite])}. Correct the values; "
            "if they come from log(0), add a constant before taking the logarithm."
        )
    numbers[numbers == SAS_ZERO] = 0
    return numbers


def _text_error(label: str, distinct: Any, otherwise: str = "") -> ValueError:
    distinct = pd.Series(list(distinct), dtype=object)
    odd = distinct[pd.to_numeric(distinct.map(str), errors="coerce").isna()]
    fix = (
        "Convert it with pd.to_numeric, or read the file with decimal=',' or na_values=[...]; "
        "write 60% as 0.6."
    )
    is_labelled = [not _LOOKS_NUMERIC.fullmatch(str(value)) for value in distinct]
    if np.mean(is_labelled) > 0.5:
        fix = (
            "If these are the labels of a scale, give each its number with .map({label: number}), "
            "or read a Stata or SPSS file with convert_categoricals=False."
        )
    return ValueError(
        f"{label} holds text where numbers are expected, such as "
        f"{listing((odd if len(odd) else distinct)[:3])}. {fix}{otherwise}"
    )


def read_numbers(column: Column, rows: Array) -> Array:
    """Return these rows as floats, with NaN where missing."""
    numbers = _floats(column.values, rows, column.label)
    if numbers is None:
        raise _text_error(column.label, column.values.iloc[rows].dropna().unique())
    return _refuse_infinite(numbers, rows, column.label)


def read_outcome(column: Column, rows: Array) -> Array:
    """Return these rows as floats; yes and no count as 1 and 0."""
    if not types.is_numeric_dtype(column.values.dtype):
        labels = read_labels(column.values.iloc[rows])
        words = labels.values[labels.present(np.arange(len(rows)))]
        texts = [w.decode(errors="replace") if isinstance(w, bytes) else w for w in words]
        if len(texts) and all(
            isinstance(t, str) and t.strip().casefold() in _YES_NO for t in texts
        ):
            return np.array([*map(as_code, labels.values), None], dtype=float)[labels.codes]
    return read_numbers(column, rows)


def read_weights(column: Column, rows: Array, dropped: Array) -> Array:
    """Return these rows' sample weights. A row that is `dropped` anyway needs none."""
    weights = read_numbers(column, rows)
    weights[dropped & np.isnan(weights)] = 0
    refuse_missing(np.isnan(weights), rows, column.label, "Give every row in use a weight.")
    if (weights < 0).any():
        raise ValueError(
            f"{column.label} is negative in {count_rows(rows[weights < 0])}. "
            "Use weights of 0 or more."
        )
    if len(rows) and not weights.any():
        raise ValueError(f"{column.label} is zero on every row in use. Give some rows a weight.")
    return weights


def _needs_exact_labels(column: Column, rows: Array, numbers: Array, as_category: bool) -> bool:
    """Tell whether a category has integers too long for floats. As numbers, they may not merge."""
    if column.values.dtype.kind == "f" or not (np.abs(numbers) > _EXACT_IN_FLOATS).any():
        return False
    if not as_category and column.values.iloc[rows].nunique() > pd.Series(numbers).nunique():
        raise ValueError(
            f"{column.label} holds integers so long that some become equal as floats. If they are "
            "labels, use it inside C() alone; if numbers, subtract their minimum first."
        )
    return as_category


def _as_typed(numbers: Array) -> Array:
    """Restore the decimals that single precision rounded, so that 0.3 is not above a cut at 0.3."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** (_SINGLE_DIGITS - 1 - np.floor(np.log10(np.abs(numbers))))
        decimals = np.round(numbers * scale) / scale
    return np.where((scale > 1) & (decimals.astype(np.float32) == numbers), decimals, numbers)


def warn_of_dates(values: pd.Series, levels: pd.Index, label: str) -> None:
    """Warn where dates, which R takes for numbers, have become a category unasked."""
    if not isinstance(values.dtype, pd.CategoricalDtype) and types.infer_dtype(levels) in _DATES:
        warn(
            f"{label} holds dates or durations, which are taken for a category of {len(levels):,} "
            "levels. For a trend, convert it to a number, such as days since enrolment. For a "
            "category, say so with C().",
            LabelWarning,
        )


def read_feature(column: Column, rows: Array, as_category: bool = False) -> Any:
    """Return these rows as floats, or as a Categorical with no unused level.

    `as_category` says that a formula wraps the column in ``C()``.
    """
    declared = isinstance(column.values.dtype, pd.CategoricalDtype)
    is_date = as_category and column.values.dtype.kind in "mM"
    numbers = None if declared or is_date else _floats(column.values, rows, column.label)
    if numbers is not None and not _needs_exact_labels(column, rows, numbers, as_category):
        numbers = _refuse_infinite(numbers, rows, column.label)
        is_single = str(column.values.dtype).lower() in ("float32", "float[pyarrow]")
        return _as_typed(numbers) if is_single and not as_category else numbers
    try:
        labels = read_labels(column.values.iloc[rows])
    except TypeError as error:
        raise TypeError(
            f"{column.label} holds containers: each argument must be a string or a number."
        ) from error
    ordered = bool(getattr(column.values.dtype, "ordered", False))
    feature = pd.Categorical.from_codes(labels.codes, [plain(v) for v in labels.values], ordered)
    feature = feature.remove_unused_categories()
    levels = feature.categories
    numeric = np.array([bool(_LOOKS_NUMERIC.fullmatch(str(v))) for v in levels], dtype=bool)
    mostly_numeric = numeric.any() and max(numeric.mean(), numeric[feature.codes].mean()) > 0.5
    believed = (declared or as_category) and len(levels) <= _MOST_NUMERIC_LEVELS
    if mostly_numeric and not (believed or is_date) and not types.is_numeric_dtype(levels):
        raise _text_error(
            column.label, levels, " If it is a category with few levels, use .astype('category')."
        )
    return feature


def is_missing(feature: Any) -> Array:
    """Mark the missing values of what `read_feature` or `read_numbers` returned."""
    return feature.codes < 0 if isinstance(feature, pd.Categorical) else np.isnan(feature)


def refuse_missing(missing: Array, rows: Array, label: str, fix: str) -> None:
    """Raise if any of these rows is marked missing."""
    if missing.any():
        raise ValueError(f"{label} is missing (NaN) in {count_rows(rows[missing])}. {fix}")
