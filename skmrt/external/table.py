"""Read the coefficients and their spread as a user types them in from a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmrt._messages import listing
from skmrt._typing import Array
from skmrt.external.file import check_symmetric, read_numbers


def _by_name(argument: str, value: Any, names: Sequence[Any] | None = None) -> dict[Any, Any]:
    if not isinstance(value, Mapping | pd.Series) or not len(value):
        raise TypeError(
            f"{argument}={value!r} does not map coefficient names to numbers. Write it like "
            "{'Intercept': 0.5, 'day': 0.02}."
        )
    if len(found := dict(value.items())) < len(value):
        raise ValueError(f"{argument} has a name more than once. Give each coefficient once.")
    if names is not None and set(found) != set(names):
        raise ValueError(
            f"{argument} names {listing(found)}, but coef names {listing(names)}. Use the same "
            "names."
        )
    return found


def _matrix(argument: str, value: Any, names: list[Any]) -> Array:
    """Read a matrix in the order of `names`, or a frame by its labels."""
    if isinstance(value, Mapping):
        value = pd.DataFrame(value)
    if isinstance(value, pd.DataFrame) and not isinstance(value.columns, pd.RangeIndex):
        if isinstance(value.index, pd.RangeIndex) and len(value) == value.shape[1]:
            value = value.set_axis(value.columns)
        if not set(value.index) == set(value.columns) == set(names):
            raise ValueError(
                f"{argument} has the rows {listing(value.index)} and the columns "
                f"{listing(value.columns)}, but coef names {listing(names)}. Use the same names."
            )
        value = value.loc[names, names]
    return check_symmetric(argument, read_numbers(argument, value, (len(names), len(names))))


def _covariance(stderr: Array, correlation: Any, names: list[Any]) -> Array | None:
    """Return None where the internal study is to supply the correlation."""
    if correlation is None and len(names) > 1:
        raise ValueError(
            "With several coefficients, stderr alone does not give their covariance. Pass cov, "
            "or correlation as a matrix, or correlation='internal' to assume the internal study's."
        )
    if (stderr <= 0).any():
        raise ValueError("stderr holds a number that is not above 0. Correct it.")
    if isinstance(correlation, str) and correlation != "internal":
        raise ValueError(
            f"correlation={correlation!r} is not an option. Use a matrix, or 'internal'."
        )
    if correlation is None or isinstance(correlation, str):
        return None if len(names) > 1 else stderr[:, None] ** 2
    matrix = _matrix("correlation", correlation, names)
    if not np.allclose(np.diag(matrix), 1):
        raise ValueError(
            "correlation has a diagonal other than 1. If it is a covariance, pass it as cov."
        )
    return matrix * np.outer(stderr, stderr)


def read_table(coef: Any, stderr: Any, correlation: Any, cov: Any) -> dict[str, Any]:
    """Return the fields columns and coef, and either cov or stderr."""
    names = list(values := _by_name("coef", coef))
    if (cov is None) == (stderr is None) or (cov is not None and correlation is not None):
        raise ValueError("Pass either cov, or stderr with any correlation, and not both.")
    if stderr is None:
        spread: dict[str, Any] = {"cov": _matrix("cov", cov, names)}
    else:
        given = _by_name("stderr", stderr, names)
        errors = read_numbers("stderr", [given[n] for n in names], (len(names),))
        matrix = _covariance(errors, correlation, names)
        spread = {"stderr": errors} if matrix is None else {"cov": matrix}
    return {"columns": names, "coef": list(values.values()), **spread}
