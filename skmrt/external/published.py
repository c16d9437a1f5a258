"""Read the coefficients and their spread as a user types them in from a paper."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmrt._messages import listing, warn
from skmrt._typing import Array
from skmrt.exceptions import TableWarning
from skmrt.external.file import check_symmetric, read_numbers
from skmrt.inference.scales import LOG_RELATIVE_RISK, SCALES
from skmrt.inputs.options import check_choice, check_number

RELATIVE_RISK = "relative risk"
USUAL_CONFIDENCE = 0.95
_SCALES = (*SCALES, RELATIVE_RISK)
_LOPSIDED = 0.4  # of the half-width; rounding alone can give a third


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
            "With several coefficients, stderr or conf_int alone does not give their covariance. "
            "Pass cov, or correlation as a matrix, or correlation='internal' to assume the "
            "internal study's."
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


def _in_order(argument: str, value: Any, names: list[Any], *shape: int) -> Array:
    if isinstance(value, pd.DataFrame):  # as conf_int() returns
        value = pd.Series(value.to_numpy().tolist(), value.index)
    given = _by_name(argument, value, names)
    return read_numbers(argument, [given[name] for name in names], (len(names), *shape))


def _from_intervals(
    names: list[Any], coef: Array, limits: Array, confidence: Any, is_ratio: bool
) -> tuple[Array, Array]:
    """Return the coefficients, as logs if they are ratios, and their standard errors."""
    if not 0 < check_number("confidence", confidence) < 1:
        raise ValueError(f"confidence={confidence!r} is not between 0 and 1. Write 95% as 0.95.")
    for name, estimate, (lower, upper) in zip(names, coef, limits, strict=True):
        if not lower <= estimate <= upper or lower == upper:
            raise ValueError(
                f"conf_int[{name!r}] runs from {lower:g} to {upper:g}, which is not an interval "
                f"around the estimate, {estimate:g}. Give (lower, upper) on the scale of coef."
            )
        if is_ratio and lower <= 0:
            raise ValueError(
                f"conf_int[{name!r}] starts at {lower:g}, but a relative risk is above 0. If these "
                f"are logs, use scale={LOG_RELATIVE_RISK.name!r}."
            )
    if is_ratio:
        coef, limits = np.log(coef), np.log(limits)
    half_width = (limits[:, 1] - limits[:, 0]) / 2
    lopsided = np.abs(coef - limits.mean(axis=1)) > _LOPSIDED * half_width
    if lopsided.any():
        warn(
            f"The estimate of {listing(itertools.compress(names, lopsided))} is far from the "
            "middle of its conf_int, so the standard error that follows is in doubt. Check the "
            f"figures and give more digits; ratios need scale={RELATIVE_RISK!r}.",
            TableWarning,
        )
    return coef, half_width / special.ndtri((1 + confidence) / 2)


def read_table(
    coef: Any, stderr: Any, correlation: Any, cov: Any, conf_int: Any, confidence: Any, scale: Any
) -> dict[str, Any]:
    """Return the fields scale, columns and coef, and either cov or stderr."""
    names = list(_by_name("coef", coef))
    estimates = _in_order("coef", coef, names)
    is_ratio = check_choice("scale", scale, _SCALES) == RELATIVE_RISK
    n_given = sum(spread is not None for spread in (cov, stderr, conf_int))
    if n_given != 1 or (cov is not None and correlation is not None):
        raise ValueError(
            "Pass either cov, or stderr or conf_int with any correlation, and only one of them."
        )
    if conf_int is None and is_ratio:
        raise ValueError(
            f"scale={RELATIVE_RISK!r} needs conf_int, since a ratio's standard error may be its "
            f"own or its log's. With that of the log, give logs and "
            f"scale={LOG_RELATIVE_RISK.name!r}."
        )
    if conf_int is None and confidence != USUAL_CONFIDENCE:
        raise ValueError("confidence is the level of conf_int, which is not given. Leave it out.")

    if cov is not None:
        spread: dict[str, Any] = {"cov": _matrix("cov", cov, names)}
    else:
        if conf_int is None:
            errors = _in_order("stderr", stderr, names)
        else:
            limits = _in_order("conf_int", conf_int, names, 2)
            estimates, errors = _from_intervals(names, estimates, limits, confidence, is_ratio)
        matrix = _covariance(errors, correlation, names)
        spread = {"stderr": errors} if matrix is None else {"cov": matrix}
    scale = LOG_RELATIVE_RISK.name if is_ratio else scale
    return {"scale": scale, "columns": names, "coef": estimates, **spread}
