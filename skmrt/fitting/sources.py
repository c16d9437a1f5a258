"""What an analysis may borrow from, and how far each source may differ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skmrt._messages import listing, suggestion
from skmrt._typing import Array
from skmrt.fitting.specification import Specification
from skmrt.inputs.options import read_bound


@dataclass(frozen=True, eq=False)
class Sources:
    """The studies in X, the internal one first, and then the summaries."""

    names: list[Any]
    bounds: Array  # 0 for the internal study, and for all where there is no bound
    n_studies: int  # that have rows

    @classmethod
    def of(cls, spec: Specification, studies: Sequence[Any]) -> Self:
        """List the sources, each with its `max_discrepancy`."""
        names = [*studies, *(effect.name for effect in spec.external_effects)]
        bounds = np.zeros(len(names))
        if spec.is_bounded:
            bounds[1:] = _read_bounds(spec.max_discrepancy, names[1:])
        return cls(names, bounds, len(studies))

    @property
    def studies_in_use(self) -> tuple[int, ...]:
        """The studies with rows that an infinite bound does not leave out."""
        return tuple(np.flatnonzero(np.isfinite(self.bounds[: self.n_studies])).tolist())

    def without_summaries(self) -> "Sources":
        """Keep the sources that have rows."""
        return Sources(self.names[: self.n_studies], self.bounds[: self.n_studies], self.n_studies)


def _read_bounds(value: Any, sources: Sequence[Any]) -> Array:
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
