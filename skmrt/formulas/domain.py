"""The values that a moderator takes, in the few numbers that a plot needs."""

import itertools
import math
from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmrt._messages import listing, suggestion
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.formulas.encoding import Encoder
from skmrt.formulas.levels import discrete_levels, level_codes
from skmrt.formulas.protocols import Features

_GRID_POINTS = 101
_MOST_ROWS = 1_000_000  # of a table of effects


@stored("Domain")
@dataclass(frozen=True)
class Domain:
    """The levels of a discrete column, or else its range. `typical` is its mode or mean.

    A number that the formula turns into a category, as in ``cut(day, 3)`` or ``I(day > 20)``, has
    `steps`: its median within each level. Its `typical` is then its median, since the mean may be
    in no level.
    """

    discrete: bool
    limits: tuple[Any, ...]
    typical: Any
    deviation: float = 0.0
    steps: tuple[float, ...] = ()

    @classmethod
    def of(cls, values: Any, as_category: bool, weight: Array, computed: list[Array]) -> "Domain":
        """Summarise a feature. `computed` has the codes of each category that is made from it."""
        if (levels := discrete_levels(values, as_category)) is not None:
            shares = np.bincount(level_codes(values, levels), weight) / weight.sum()
            return cls(True, tuple(levels), levels[shares.round(9).argmax()])
        limits, mean = (values.min(), values.max()), float(np.average(values, weights=weight))
        deviation = float(np.sqrt(np.average((values - mean) ** 2, weights=weight)))
        if not computed:
            return cls(False, limits, mean, deviation)
        rows_by_level = pd.Series(values).groupby(computed).indices.values()
        steps = sorted({_median(values[rows], weight[rows]) for rows in rows_by_level})
        return cls(False, limits, _median(values, weight), deviation, tuple(steps))

    @property
    def grid(self) -> Any:
        """Values to draw a curve through."""
        if self.discrete:
            return np.array(self.limits, dtype=object)
        points = np.linspace(self.limits[0], self.limits[1], _GRID_POINTS)
        # A category such as factor(day % 2) has no level between two whole numbers.
        is_whole = self.steps and all(x == round(x) for x in (*self.limits, *self.steps))
        return np.unique(points.round()) if is_whole else points

    @property
    def few(self) -> Any:
        """Values to draw one curve each for."""
        if self.discrete:
            return self.grid
        spread = self.typical + self.deviation * np.array([-1, 0, 1])
        return np.array(self.steps) if self.steps else np.clip(spread, *self.limits)


def _median(values: Array, weight: Array) -> float:
    """Return the least value that half of the weight does not exceed."""
    order = np.argsort(values)
    passed = np.cumsum(weight[order]) / weight.sum()
    return float(values[order[passed.searchsorted(0.5 - 1e-9)]])


def domains_of(encoder: Encoder, features: Features, span: slice) -> dict[str, Domain]:
    """Summarise each of a formula's columns on some rows, with their sample weights."""
    weight = (np.ones(len(features)) if features.weight is None else features.weight)[span]
    made_from = {factor.expr: about.variables for factor, about in encoder.terms.factors.items()}
    categories, domains = encoder.computed_categories(features, span), {}
    codes = {factor: own.codes for factor, own in categories.items()}
    codes |= encoder.conditions(features, span)
    for name in encoder.terms.variables:
        computed = [own for factor, own in codes.items() if name in made_from[factor]]
        values = features.get(name, True)[span]
        domains[name] = Domain.of(values, name in encoder.levels, weight, computed)
    return domains


def labelled(values: pd.DataFrame) -> pd.DataFrame:
    """Index rows of moderators by their own values."""
    if values.columns.empty:
        return pd.DataFrame(index=pd.Index(["overall"], name="at"))
    return values.set_index(list(values.columns), drop=False)


def grid(domains: Mapping[str, Domain], at: Any) -> pd.DataFrame:
    """Cross the values in `at` with every level, or the mean, of the other moderators."""
    if at is not None and not isinstance(at, Mapping):
        raise TypeError(f"at={at!r:.80} is not a mapping. Write it like {{'day': [0, 7, 14]}}.")
    axes: dict[str, Any] = {
        name: d.limits if d.discrete else d.steps or [d.typical] for name, d in domains.items()
    }
    for name, given in (at or {}).items():
        if name not in domains:
            raise ValueError(
                f"at names {name!r}, which is not a moderator.{suggestion(name, domains)} The "
                f"moderators are {listing(domains) or 'none'}."
            )
        values = given if pd.api.types.is_list_like(given) else [given]
        is_sized = isinstance(values, Sized)  # if not, it may have no end
        axes[name] = values if is_sized else list(itertools.islice(values, _MOST_ROWS + 1))
        if not len(axes[name]):
            raise ValueError(f"at[{name!r}] is empty. Give one or more values.")
    if math.prod(map(len, axes.values())) > _MOST_ROWS:
        sizes = " by ".join(f"{len(values):,} of {name!r}" for name, values in axes.items())
        raise ValueError(
            f"The table would have more rows than the limit of {_MOST_ROWS:,}, with the values "
            f"{sizes}. Give fewer in `at`, or pass chosen rows to predict_interval."
        )
    return labelled(pd.DataFrame(itertools.product(*axes.values()), columns=list(axes)))
