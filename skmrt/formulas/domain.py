"""The values that a moderator takes, in the few numbers that a plot needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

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
