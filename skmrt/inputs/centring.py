"""p_r or p_s given as columns of probabilities."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.inputs.table import Column
from skmrt.inputs.treatment import read_probabilities
from skmrt.inputs.trial import Trial

_TOLERANCE = 1e-6
_MOST_NEIGHBOURS = 5000
_ROUGH = 0.5  # of the mean squared difference between rows that are drawn at random


@stored("ProbabilityColumns")
@dataclass(frozen=True, eq=False)
class ProbabilityColumns:
    """A column's name, or one for each arm, and the moderators that they may depend on."""

    given: str | Mapping[Any, str]
    argument: str
    moderators: Mapping[str, bool]

    @property
    def variables(self) -> dict[str, bool]:
        """The columns, as a formula would list them."""
        return dict.fromkeys(
            [self.given] if isinstance(self.given, str) else self.given.values(), False
        )

    def read(self, trial: Trial) -> Array:
        """Return the probabilities as (arms, rows)."""

        def column(name: str) -> Column:
            values = pd.Series(trial.features.get(name), trial.positions)
            in_place = values.reindex(np.arange(trial.positions.max() + 1))
            return Column(in_place, f"{self.argument} (column {name!r})")

        given = self.given
        columns = (
            column(given) if isinstance(given, str) else {a: column(n) for a, n in given.items()}
        )
        return read_probabilities(columns, trial.arms, trial.positions, self.argument)

    def require_function_of_moderators(self, p: Array, trial: Trial) -> None:
        """Refuse probabilities that differ between rows with (nearly) the same moderators."""
        if np.ptp(p, axis=1).max() <= _TOLERANCE:
            return
        features = [trial.features.get(*item) for item in self.moderators.items()]
        keys = np.array([getattr(f, "codes", f) for f in features] or [np.zeros(p.shape[1])], float)
        _, first, group = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        varies = np.abs(p - p[:, first[group.ravel()]]).max() > _TOLERANCE
        # A continuous moderator has no ties. But neighbours differ little in a function of it.
        rows = first[:: -(-len(first) // _MOST_NEIGHBOURS)]
        if not varies and len(first) > p.shape[1] / 2 and len(rows) > 50 * 2 ** len(keys):
            points = keys[:, rows].T / np.where(keys.std(axis=1) > 0, keys.std(axis=1), 1)
            nearest = rows[KDTree(points).query(points, [2])[1][:, 0]]
            varies = np.mean((p[:, rows] - p[:, nearest]) ** 2) > _ROUGH * 2 * p.var(axis=1).mean()
        if varies:
            which = "moderators" if self.argument == "p_r" else "shared_moderators"
            raise ValueError(
                f"{self.argument}={self.given!r} differs between rows whose {which} are alike, so "
                "it is not a function of them, and would change the effect that is estimated. Add "
                f"what it depends on to `{which}`, or use a constant. The probabilities that "
                "treatment was drawn with go in p_h."
            )
