"""What other programs write for a missing value.

Their own marks can mean nothing else, and are read as missing. A code that a person chose, such as
−99, may be a real value, so it is only pointed out.
"""

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from pandas.io.stata import StataMissingValue

from skmrt._messages import counted, listing, warn
from skmrt._typing import Array
from skmrt.exceptions import MissingDataWarning

_R_INTEGER_NA = -(2**31)
# Stata's marks are the highest floats and doubles, and SPSS's is the lowest double.
_HIGHEST_FLOATS, _HIGHEST_DOUBLES = (1.7e38, 3.41e38), 8.9e307
_LONG_CODES = [
    *(int(digit * length) for digit in "6789" for length in range(2, 10)),
    *(10**length - step for length in range(2, 10) for step in (2, 3, 4)),  # 98, 997, ...
    *(99.9, 99.99, 999.9, 999.99, 9999.9),
    *(32741, 2147483621),  # Stata's, in a column of integers
]
_CODES = np.array([9, -9, *_LONG_CODES, *np.negative(_LONG_CODES)])
_WORDS = ("NA", "<NA>", "N/A", "#N/A", "NaN", "nan", "NULL", ".")
_BESIDE_NINE = [7, 8, -7, -8]  # codes only where 9 or −9 is one


def _is_mark(numbers: Array) -> Array:
    size = np.abs(numbers)
    is_float_mark = (size >= _HIGHEST_FLOATS[0]) & (size <= _HIGHEST_FLOATS[1])
    is_double_mark = (size >= _HIGHEST_DOUBLES) & (size < np.inf)
    return (numbers == _R_INTEGER_NA) | is_float_mark | is_double_mark


def _find_marks(values: pd.Series) -> Array | None:
    """Mark the rows that hold a program's mark; None where a glance shows that none can."""
    if values.dtype.kind in "if" and len(values):
        is_numpy = isinstance(values.dtype, np.dtype)
        numbers = values.to_numpy() if is_numpy else values.to_numpy(float, na_value=np.nan)
        low, high = float(np.fmin.reduce(numbers)), float(np.fmax.reduce(numbers))
        if low <= _R_INTEGER_NA or high >= _HIGHEST_FLOATS[0]:
            return _is_mark(numbers.astype(float))
    elif values.dtype == object and infer_dtype(values).startswith(("mixed", "integer", "float")):
        # An id of 128 bits may be as large as a float's mark, so integers are judged apart.
        floats = np.array([value if isinstance(value, float) else 0.0 for value in values])
        is_stata = [isinstance(value, StataMissingValue) for value in values]
        return _is_mark(floats) | is_stata | values.isin([_R_INTEGER_NA]).to_numpy()
    return None


def blank_marks(values: pd.Series) -> pd.Series:
    """Return the column with the marks of R, Stata and SPSS as missing values."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.categories
        marks = _find_marks(pd.Series(levels))
        return values if marks is None else values.cat.remove_categories(levels[marks])
    marks = _find_marks(values)
    if marks is None or not marks.any():
        return values
    # Integers stay integers, so that they are the same labels as in a column with no gap.
    return (values.astype("Int64") if values.dtype.kind == "i" else values).mask(marks)


def _is_beside(values: Array | float, codes: Array) -> Array:
    """Tell whether values are within a tenth of a code of two digits or more."""
    return (np.abs(codes) > 9) & (np.abs(values - codes) <= 0.1 * np.abs(codes))


def _far_codes(numbers: Array) -> Array:
    """Return the usual missing codes that stand far from a column's other values."""
    ends = [np.fmin.reduce(numbers), np.fmax.reduce(numbers)] if len(numbers) else []
    ends = [end for end in ends if np.isfinite(end)]
    if not any(end in _CODES or (end % 1 == 0 and _is_beside(end, _CODES).any()) for end in ends):
        return np.empty(0)
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    is_code = np.isin(values, _CODES)
    if np.isin([9, -9], values).any():
        is_code |= np.isin(values, _BESIDE_NINE)
    rest = values[~is_code]
    if not len(rest):
        return values[np.abs(values) >= 99]
    # Codebooks have other codes too, such as −95 beside −99, which must not fill the gap.
    is_stray = ~is_code & _is_beside(values[:, None], values[is_code]).any(axis=1)
    bulk, strays = values[~is_code & ~is_stray], values[is_stray]
    if counts[~is_code & ~is_stray].sum() > counts.sum() / 2:
        apart = np.maximum(bulk[0] - strays, strays - bulk[-1]) > max(np.ptp(bulk), 4)
        rest = bulk if apart.all() else rest
    gap, spread = np.maximum(rest[0] - values, values - rest[-1]), rest[-1] - rest[0]
    # A long tail may end on a code by chance, but hardly three times and after a gap.
    is_far = (gap >= 4) & (gap > np.where(counts >= 3, 0.5, 3) * spread)
    # Counts and durations spread too widely for that, yet they are never negative.
    is_far |= (values <= -9) & (rest[0] >= 0)
    return values[is_code & is_far]


def _describe_words(levels: pd.Index, label: str) -> str | None:
    words = [level for level in levels if isinstance(level, str) and level.strip() in _WORDS]
    if not words:
        return None
    return (
        f"{label} has the level {listing(words)}, which is being taken for a category like any "
        f"other. If it stands for a missing value, read the file with null_values={words!r} in "
        "polars or na_values= in pandas. If not, rename the level."
    )


def describe_codes(values: Array | pd.Categorical, label: str) -> str | None:
    """Say which missing codes a column seems to hold, if any."""
    if isinstance(values, pd.Categorical):
        return _describe_words(values.categories, label)
    codes = _far_codes(values)
    if not len(codes):
        return None
    shown = " or ".join(f"{code:.10g}" for code in codes)
    rows = counted(int(np.isin(values, codes).sum()), "row")
    return (
        f"{label} is {shown} in {rows}, far from its other values. If that is a code for a missing "
        "value, replace it with NaN: it is being taken for a number."
    )


def warn_of_codes(values: Array | pd.Categorical, label: str) -> None:
    """Warn where a column in use seems to hold a missing code."""
    if finding := describe_codes(values, label):
        warn(finding, MissingDataWarning)


def warn_of_r_logical(values: pd.Series, label: str) -> None:
    """Warn where R may have handed over a logical NA as true or false, which leaves no trace."""
    if values.dtype == np.dtype(bool):
        warn(
            f"{label} is a plain boolean. If it came from R, any NA in it has become TRUE or "
            "FALSE. Set options(reticulate.pandas_use_nullable_dtypes = TRUE) in R, and pass it as "
            "a column of the data frame, by name.",
            MissingDataWarning,
        )
