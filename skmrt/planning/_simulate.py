"""Draw a trial that runs as planned."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skmrt._typing import Array
from skmrt.inputs.options import as_whole
from skmrt.planning._schedule import Schedule


def simulate(schedule: Schedule, n: int, random_state: Any) -> Bunch:
    """Return what `Plan.make_data` describes."""
    rng = np.random.default_rng(as_whole(random_state))
    n_points, per_day = schedule.availability.size, schedule.availability.shape[1]
    n_rows, n_columns = n * n_points, schedule.coef.shape[1]

    def on_rows(values: Array) -> Array:
        return np.tile(values.reshape(*values.shape[:-2], -1), n)

    available, p = rng.random(n_rows) < on_rows(schedule.availability), on_rows(schedule.p)
    below = rng.random(n_rows) < np.cumsum(p, axis=0)
    arm = (available & below[-1]) * (1 + below.argmax(axis=0))
    effect = (arm > 0) * on_rows(schedule.effect)[arm - 1, np.arange(n_rows)]
    if schedule.risk is None:
        y = effect + rng.standard_normal(n_rows)
    else:
        y = rng.binomial(1, on_rows(schedule.risk) * np.exp(effect))
    noise = {
        f"z{j + 1}": rng.standard_normal(n_rows) for j in range(schedule.n_controls - n_columns)
    }
    if schedule.effect_sd:
        y += (arm > 0) * np.repeat(rng.normal(0, schedule.effect_sd, n), n_points)

    arguments = {
        "X": pd.DataFrame({"day": np.tile(np.arange(n_points) // per_day, n), **noise}),
        "y": y,
        "A": arm,
        "groups": np.repeat(np.arange(1, n + 1), n_points),
        "p_h": p[0],
        "availability": available,
    }
    if schedule.arms is not None:
        arguments["A"] = np.array(schedule.arms, dtype=object)[arm]
        arguments["p_h"] = dict(zip(schedule.arms, [1 - p.sum(axis=0), *p], strict=True))
    terms = ["1", "day", "I(day**2)"][:n_columns]
    parameters = {
        "moderators": " + ".join(terms),
        "controls": " + ".join([*terms, *noise]),
        "reference": schedule.arms and schedule.arms[0],
    }
    return Bunch(**arguments, **parameters, arguments=arguments, coef=schedule.coef.ravel())
