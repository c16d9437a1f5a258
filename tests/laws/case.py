"""The awkward trials, and how their analysis is written. A law turns one case into another."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from examples.validation._scenarios import awkward

IMPUTED = ["y1", "y2", "y3"]
IN_UNITS = ["y", "final", "patchy", "steps", *IMPUTED]  # the outcomes that are not yes or no
START = pd.Timestamp("2024-03-01")  # of day 0; clocks change in Los Angeles on day 9
_RENAMED = re.compile(r"\d+~")


def trials(seed):
    """Return `scenarios.awkward`, with words for labels and the columns that options need."""
    X, rng = awkward(seed), np.random.default_rng([seed, 2])
    n, is_treated = len(X), X["a"] == 1
    return X.assign(
        key=np.arange(n) + 10_000 * seed,  # names a row wherever it moves
        study=np.where(X["study"] == 0, "ours", "theirs"),
        id=[f"p{number}" for number in X["id"]],
        half=X["id"] % 2,
        site=np.where(X["home"], "in", "out"),
        place=X["place"].mask((X["place"] == "gym") & (X["free"] == 0), "out"),  # for MCEE's arms
        two_arms=np.where(is_treated, "prompt", "none"),
        three_arms=np.where(is_treated, rng.choice(["stand", "walk"], n, p=[0.4, 0.6]), "none"),
        p_none=1 - X["p"],
        p_stand=0.4 * X["p"],
        p_walk=0.6 * X["p"],
        patchy=X["y"].mask(rng.random(n) < 0.1 + 0.1 * X["home"]),
        steps=X["y"],
        repeats=rng.integers(0, 4, n) + 2 * (X["day"] > 12),
        time=X["day"],
        sensor=X["x"].mask(np.arange(n) % 5 == 0),
        **{name: X["y"] + rng.normal(0, 0.3, n) for name in IMPUTED},
    )


@dataclass(frozen=True, eq=False)
class Case:
    """The data, and the choices of whoever writes their analysis."""

    X: pd.DataFrame
    controls: str = "w + race + place"
    moderators: str = "site + day"
    day: str = "day"  # as a term
    unit: float = 1  # of the outcomes
    origin: float = 0
    sample_weight: str | None = None
    missing: str = "raise"
    cv: Any = 2
    names: dict = field(default_factory=dict)  # the labels that have been renamed
    unused: pd.DataFrame | None = None  # a study that is to have no part

    def name(self, label):
        return self.names.get(label, label)

    def having(self, **columns):
        return replace(self, X=self.X.assign(**columns))

    def of_study(self, label):
        return replace(self, X=self.X[self.X["study"] == self.name(label)])


def renamed(labels):
    """Map labels to names that sort the other way round, and that `original` can undo."""
    ordered = sorted(set(labels), reverse=True)
    return {label: f"{rank:02}~{label}" for rank, label in enumerate(ordered)}


def original(label):
    """Write a label as text that no renaming, and no way of writing time, changes."""
    if isinstance(label, tuple):
        return ", ".join(map(original, label))
    if isinstance(label, pd.Timestamp | np.datetime64):
        label = (pd.Timestamp(label).tz_localize(None) - START).days
    return f"{label:.7g}" if isinstance(label, float) else _RENAMED.sub("", str(label))


PLAIN = Case(trials(0))
NO_RARE_LEVEL = PLAIN.having(
    race=np.where(PLAIN.X["id"].str[1:].astype(int) % 4 < 2, "a", "b"),
    place=np.where(PLAIN.X["home"], "home", "out"),
)
