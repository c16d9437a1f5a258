"""Read the parameter `max_discrepancy`."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skmrt._messages import listing, suggestion
from skmrt._typing import Array


def read_bound(argument: str, value: Any) -> float:
    """Require a number from 0 to infinity."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise ValueError(
            f"{argument}={value!r} is not valid. Use a number of 0 or more, on the scale of the "
            "effect; inf borrows nothing."
        )
    return float(value) if float(value) < 1e100 else np.inf


def read_bounds(value: Any, sources: Sequence[Any]) -> Array:
    """Return a bound for each external study and summary."""
    if not isinstance(value, Mapping | pd.Series):
        bounds = [read_bound("max_discrepancy", value)] * max(len(sources), 1)
    if not sources:
        raise ValueError(
            "max_discrepancy is set, but there is nothing to borrow from. Pass `study` with an "
            "external study's rows, or set external_effects, or leave max_discrepancy out."
        )
    if isinstance(value, Mapping | pd.Series):
        given = dict(value.items())
        if unknown := [name for name in given if name not in sources]:
            raise ValueError(
                f"max_discrepancy names {listing(unknown)}, which is not an external study or "
                f"summary.{suggestion(unknown[0], sources)} Give one bound for each of "
                f"{listing(sources)}."
            )
        if lacking := [name for name in sources if name not in given]:
            raise ValueError(
                f"max_discrepancy has a bound missing for {listing(lacking)}. Give one for each "
                f"of {listing(sources)}."
            )
        bounds = [read_bound(f"max_discrepancy[{name!r}]", given[name]) for name in sources]
    return np.array(bounds)
