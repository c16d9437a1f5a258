"""Quantities that may change over the days of a trial."""

from dataclasses import dataclass
from operator import length_hint
from typing import Any

import numpy as np

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.inputs.options import check_number


@stored("Trend")
@dataclass(frozen=True, repr=False)
class Trend:
    """A line, or a quadratic if it has a turning day."""

    mean: float
    initial: float
    turning_day: float | None = None

    def coef(self, argument: str, days: int) -> Array:
        """Return the coefficients of 1, d and d², with d counted from 0."""
        shape = np.array([0, 1.0] if self.turning_day is None else [0, 2 - 2 * self.turning_day, 1])
        if days < len(shape):
            raise ValueError(f"{argument}={self!r} needs {len(shape)} or more days. Use a number.")
        z = np.polynomial.polynomial.polyval(np.arange(days), shape)
        if abs(z.mean()) < 1e-9 * np.abs(z).max():
            raise ValueError(
                f"{argument}={self!r} is not determined: over {days} days, such a curve's mean is "
                "always its initial value. Move turning_day."
            )
        return np.append(self.initial, shape[1:] * (self.mean - self.initial) / z.mean())

    def __repr__(self) -> str:
        shared = f"mean={self.mean:g}, initial={self.initial:g}"
        if self.turning_day is None:
            return f"linear({shared})"
        return f"quadratic({shared}, turning_day={self.turning_day:g})"


def linear(mean: float, initial: float) -> Trend:
    """Describe a quantity that changes in a straight line over the days.

    Parameters
    ----------
    mean : float
        Its mean over the days of the trial.
    initial : float
        Its value on the first day.

    Returns
    -------
    Trend
        For the `effect`, `availability`, `p` or `risk` of a `Plan`.
    """
    return Trend(check_number("mean", mean), check_number("initial", initial))


def quadratic(mean: float, initial: float, turning_day: float) -> Trend:
    """Describe a quantity that rises and then falls over the days, or the reverse.

    Parameters
    ----------
    mean : float
        Its mean over the days of the trial.
    initial : float
        Its value on the first day.
    turning_day : float
        The day of its peak or trough, counted from 1.

    Returns
    -------
    Trend
        For the `effect`, `availability`, `p` or `risk` of a `Plan`.
    """
    if check_number("turning_day", turning_day) < 1:
        raise ValueError(f"turning_day={turning_day!r} is before the trial. Days count from 1.")
    return Trend(check_number("mean", mean), check_number("initial", initial), float(turning_day))


def over_time(argument: str, value: Any, days: int, per_day: int) -> Array:
    """Return a number, a trend or a list at every decision point, as (days, per_day)."""
    if isinstance(value, Trend):
        values = np.polynomial.polynomial.polyval(np.arange(days), value.coef(argument, days))
        values = values.round(14)  # so that a line which ends at 1 does not end above it
    elif not np.iterable(value) or isinstance(value, str):
        values = np.full(days, check_number(argument, value))
    else:
        # The length comes first, so that a huge list is not copied.
        length = length_hint(value)
        shape = (length,) if length > days * per_day else np.array(value, dtype=object).shape
        if shape not in ((days,), (days * per_day,), (days, per_day)):
            raise ValueError(
                f"{argument} has the shape {shape}. Give one value for each of the {days} "
                f"days, or for each of the {days * per_day} decision points."
            )
        values = np.array(value, dtype=object).reshape(days, -1)
        values = np.array(
            [
                [check_number(f"On day {d}, {argument}", v) for v in own]
                for d, own in enumerate(values, 1)
            ]
        )
    return np.broadcast_to(values.reshape(days, -1), (days, per_day))


def refuse_where(wrong: Array, values: Array, what: str, fix: str) -> None:
    """Raise for the first marked decision point, naming its day."""
    if wrong.any():
        day, point = np.argwhere(wrong)[0]
        when = f"on day {day + 1}" if np.ptp(values) else "on every day"
        raise ValueError(f"{what} is {values[day, point]:.4g} {when}, {fix}")


def in_words(value: Any, values: Array) -> str:
    """Describe what `over_time` read."""
    if not np.ptp(values):
        return f"{values.flat[0]:.4g} throughout"
    if not isinstance(value, Trend):
        return (
            f"{values.mean():.4g} on average, ranging from {values.min():.4g} to {values.max():.4g}"
        )
    shape = (
        "linearly"
        if value.turning_day is None
        else f"as a quadratic that turns on day {value.turning_day:g}"
    )
    return f"{value.mean:.4g} on average, starting at {value.initial:.4g} and changing {shape}"
