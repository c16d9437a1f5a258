"""The values that a moderator takes, in the few numbers that a plot needs."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmrt._messages import listing, suggestion
from skmrt._storage import stored
from skmrt.formulas.levels import discrete_levels, level_codes

_GRID_POINTS = 101


@stored("Domain")
@dataclass(frozen=True)
class Domain:
    """The levels of a discrete column, or else its range. `typical` is its mode or mean."""

    discrete: bool
    limits: tuple[Any, ...]
    typical: Any
    deviation: float = 0.0

    @classmethod
    def of(cls, values: Any, as_category: bool) -> "Domain":
        """Summarise a feature."""
        if (levels := discrete_levels(values, as_category)) is not None:
            return cls(
                True, tuple(levels), levels[np.bincount(level_codes(values, levels)).argmax()]
            )
        return cls(False, (values.min(), values.max()), float(values.mean()), float(values.std()))

    @property
    def grid(self) -> Any:
        """Values to draw a curve through."""
        if self.discrete:
            return np.array(self.limits, dtype=object)
        return np.linspace(self.limits[0], self.limits[1], _GRID_POINTS)

    @property
    def few(self) -> Any:
        """Values to draw one curve each for."""
        if self.discrete:
            return self.grid
        return np.clip(self.typical + self.deviation * np.array([-1, 0, 1]), *self.limits)


def labelled(values: pd.DataFrame) -> pd.DataFrame:
    """Index rows of moderators by their own values."""
    if values.columns.empty:
        return pd.DataFrame(index=pd.Index(["overall"], name="at"))
    return values.set_index(list(values.columns), drop=False)


def grid(domains: Mapping[str, Domain], at: Any) -> pd.DataFrame:
    """Cross the values in `at` with every level, or the mean, of the other moderators."""
    if at is not None and not isinstance(at, Mapping):
        raise TypeError(f"at={at!r:.80} is not a mapping. Write it like {{'day': [0, 7, 14]}}.")
    axes = {name: list(d.limits) if d.discrete else [d.typical] for name, d in domains.items()}
    for name, given in (at or {}).items():
        if name not in domains:
            raise ValueError(
                f"at names {name!r}, which is not a moderator.{suggestion(name, domains)} The "
                f"moderators are {listing(domains) or 'none'}."
            )
        axes[name] = list(given) if pd.api.types.is_list_like(given) else [given]
        if not axes[name]:
            raise ValueError(f"at[{name!r}] is empty. Give one or more values.")
    return labelled(pd.DataFrame(itertools.product(*axes.values()), columns=list(axes)))
