"""The levels of categorical values."""

from typing import Any

import numpy as np
import pandas as pd

from skmrt._messages import listing, suggestion
from skmrt._typing import Array


def distinct(values: Any) -> list[Any]:
    """List the levels that occur, in order; whole numbers are written as such."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return list(pd.Categorical(values).remove_unused_categories().categories)
    found = sorted(pd.Index(pd.unique(np.asarray(values))).dropna().tolist())
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in found]


def discrete_levels(values: Any, as_category: bool) -> list[Any] | None:
    """List the levels of a categorical or two-valued feature."""
    if as_category or isinstance(values, pd.Categorical):
        return distinct(values)
    if len(np.unique(values[:20])) <= 2:
        low, high = values.min(), values.max()
        if ((values == low) | (values == high)).all():
            return distinct([low, high])
    return None


def level_codes(values: Any, levels: list[Any]) -> Array:
    """Find each value among the levels, or give -1."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "f" and len(levels) == 2:
        return 2 * (values == levels[1]) + (values == levels[0]) - 1  # far faster than hashing
    values = pd.Categorical(values)
    place = {level: j for j, level in enumerate(levels)}
    return np.array([*(place.get(level, -1) for level in values.categories), -1])[values.codes]


def with_levels(
    values: Any, levels: list[Any], what: str, fill: bool = False, ordered: bool = False
) -> pd.Categorical:
    """Recode to these levels. Any other is refused, or with `fill` coded as the first."""
    codes = level_codes(values, levels)
    if not fill and (codes < 0).any():
        unseen = distinct(np.asarray(values)[codes < 0])
        raise ValueError(
            f"{what} has the level {listing(unseen)}, unseen in the rows that the model was fitted "
            f"to. Use the levels {listing(levels)}." + suggestion(unseen[0], levels)
        )
    return pd.Categorical.from_codes(np.maximum(codes, 0), levels, ordered)
