"""Keep pieces on a trial, so that estimators which are fitted together make each once."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import joblib

from skmrt._messages import remembered
from skmrt.formulas.terms import Terms
from skmrt.inputs.trial import Trial

T = TypeVar("T")


def _identity(value: Any) -> Any:
    """Return something hashable that is equal for equal formulas, numbers or learners."""
    if value is None or isinstance(value, Terms | str | float | int):
        return value
    if isinstance(value, tuple):
        return tuple(map(_identity, value))
    try:
        return joblib.hash(value)
    except Exception:  # a learner that does not pickle is simply not shared
        return object()


def once(trial: Trial, what: str, depends_on: Sequence[Any], make: Callable[[], T]) -> T:
    """Make a piece, or find it under all that it depends on and log its warnings again."""
    return remembered(trial.cache, (what, *map(_identity, depends_on)), make)
