"""The scales on which an effect is measured: their arithmetic and their words.

`fitting/scales.py` gives each its estimating equations, since those need an analysis to run on.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmrt._storage import stored
from skmrt._typing import Array

Transform = Callable[[Array], Array]


@dataclass(frozen=True, eq=False, repr=False)
class Scale:
    """An effect is link(treated mean) − link(untreated mean)."""

    name: str  # as users write it, and as files and pickles store it
    back: Transform  # from an effect to the quantity that papers print
    back_slope: Transform  # its derivative
    back_name: str | None  # of that quantity; None where it is the effect itself
    without_effect: Callable[[Array, Array], Array]  # takes an effect out of an outcome
    has_units: bool  # an effect is in the outcome's units
    follows_baseline: bool  # what a row tells of an effect depends on its untreated mean
    takes_offsets: bool
    takes_classifier: bool  # as a model of the outcome
    form: str  # what an effect is in its terms
    qualifier: str  # follows a number on this scale, in a sentence
    quantities: Mapping[str, str]  # what papers print, by the kind of outcome
    change: str  # what they print for a moderator's coefficient

    @property
    def null(self) -> float:
        """What papers print for no effect."""
        return float(self.back(np.zeros(1))[0])

    def back_columns(self, estimate: Array, lower: Array, upper: Array) -> dict[str, Array]:
        """Return the columns that a table gains from the back-transformation."""
        if self.back_name is None:
            return {}
        stem = self.back_name.replace(" ", "_")
        values = {stem: estimate, f"{stem}_lower": lower, f"{stem}_upper": upper}
        return {column: self.back(value) for column, value in values.items()}

    @property
    def back_column_names(self) -> list[str]:
        """The names of those columns."""
        return list(self.back_columns(*np.zeros((3, 0))))

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        return scale_named, (self.name,)


DIFFERENCE = Scale(
    name="difference",
    back=np.asarray,
    back_slope=np.ones_like,
    back_name=None,
    without_effect=np.subtract,
    has_units=True,
    follows_baseline=False,
    takes_offsets=False,
    takes_classifier=False,
    form="linear",
    qualifier="",
    quantities=dict.fromkeys(["yes/no", "count", "rate", "number"], "difference in means"),
    change="the change in the effect",
)
LOG_RELATIVE_RISK = Scale(
    name="log relative risk",
    back=np.exp,
    back_slope=np.exp,
    back_name="relative risk",
    without_effect=lambda outcome, effect: outcome * np.exp(-effect),
    has_units=False,
    follows_baseline=True,
    takes_offsets=True,
    takes_classifier=True,
    form="log-linear",
    qualifier=" on the log scale",
    quantities={
        "yes/no": "relative risk",
        "count": "ratio of mean counts",
        "rate": "rate ratio",
        "number": "ratio of means",
    },
    change="the factor that multiplies the effect",
)
SCALES = {scale.name: scale for scale in (DIFFERENCE, LOG_RELATIVE_RISK)}


@stored("scale")
def scale_named(name: str | Scale) -> Scale:
    """Return a scale, given it or its name. Pickles of skmrt 0.3 and earlier hold the name."""
    return SCALES[str(name)]
