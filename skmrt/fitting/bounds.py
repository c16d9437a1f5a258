"""How far each source may differ from the internal study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmrt._messages import listing, suggestion
from skmrt._typing import Array
from skmrt.inputs.options import read_bound


def read_bounds(value: Any, sources: Sequence[Any]) -> Array:
    """Read `max_discrepancy` as a bound for each external study and summary."""
    is_by_name = isinstance(value, Mapping | pd.Series)
    bound = None if is_by_name else read_bound("max_discrepancy", value)
    if not sources:
        raise ValueError(
            "max_discrepancy is set, but there is nothing to borrow from. Pass `study` with an "
            "external study's rows, or set external_effects, or leave max_discrepancy out."
        )
    if not is_by_name:
        return np.full(len(sources), bound)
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
    return np.array([read_bound(f"max_discrepancy[{name!r}]", given[name]) for name in sources])
