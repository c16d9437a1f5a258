"""Checks of scalar options."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from skmrt._messages import listing, suggestion

_MOST_SIMULATED_ROWS = 100_000_000  # they take over 10 GB


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Require one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name}={value!r} is not an option. Use one of {listing(choices)}."
            + suggestion(value, choices)
        )
    return value


def check_flag(name: str, value: Any) -> bool:
    """Require a boolean: the text "False" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={value!r} is not an option. Use True or False.")
    return bool(value)


def as_whole(value: Any) -> Any:
    """Turn a whole float into an int, since R's numbers are floats. Leave anything else."""
    return int(value) if isinstance(value, float | np.floating) and value.is_integer() else value


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Require a whole number."""
    value = as_whole(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name}={value!r} is not valid. Use a whole number of {least} or more.")
    return int(value)


def check_simulated_size(arguments: str, n_rows: int) -> None:
    """Refuse to draw more rows than memory is likely to hold."""
    if n_rows > _MOST_SIMULATED_ROWS:
        raise ValueError(
            f"{arguments} ask for {n_rows:,} rows, more than the limit of "
            f"{_MOST_SIMULATED_ROWS:,}. Draw fewer participants or decision points."
        )


def check_jobs(n_jobs: Any) -> int | None:
    """Require a number of workers, as joblib takes it."""
    n_jobs = as_whole(n_jobs)
    if n_jobs is not None and not (isinstance(n_jobs, Integral) and n_jobs):
        raise ValueError(f"n_jobs={n_jobs!r} is not valid. Use None, -1 or a number of workers.")
    return None if n_jobs is None else int(n_jobs)


def check_number(name: str, value: Any) -> float:
    """Require a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name}={value!r} is not valid. Use a finite number.")
    return float(value)


def check_alpha(alpha: Any) -> float:
    """Require a significance level."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(
            f"alpha={alpha!r} is not between 0 and 1. Use alpha=0.05 for a 95% interval."
        )
    return float(alpha)


def read_bound(argument: str, value: Any) -> float:
    """Require a number from 0 to infinity."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise ValueError(
            f"{argument}={value!r} is not valid. Use a number of 0 or more, on the scale of the "
            "effect; inf borrows nothing."
        )
    return float(value) if float(value) < 1e100 else np.inf
