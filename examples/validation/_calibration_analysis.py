"""The parts of calibration.py on a trial's record, and on distal and standardised effects."""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _report import repeat, show
from _scenarios import recorded
from sklearn.ensemble import RandomForestRegressor

from skmrt import DCEE, MCEE, WCLS
from skmrt.datasets import make_distal_mrt
from skmrt.diagnostics import describe_trial, effect_size

ROLES = {"y": "y", "A": "a", "groups": "id", "p_h": "p", "availability": "free"}
FOREST = RandomForestRegressor(20, min_samples_leaf=5, random_state=0)


def _alarms(n: int, p: float | None, per_day: int, fault: str | None, seed: int) -> list[bool]:
    df = recorded(seed, n, p, per_day)
    if fault:
        df["a"] &= df[fault] != 7
    flags = describe_trial(df, **ROLES, time="day").flags
    if fault:
        found = flags[flags["kind"] == "randomization"]
        flags = found[found["participant" if fault == "id" else "time"] == 7]
    model = WCLS(controls="w", missing="drop").fit(df, **ROLES)
    return [
        flags["kind"].isin(["randomization", "imbalance"]).any(),
        len(flags) > 0,
        any("contradict p_h" in warning for warning in model.warnings_),
    ]


def records(options: argparse.Namespace) -> None:
    """Measure the flags of describe_trial, and fit's warning, on sound and faulty trials."""
    cases = {
        "sound, 30 people, p = 0.6": (30, 0.6, 5, None),
        "sound, 30 people, p = 0.05": (30, 0.05, 5, None),
        "sound, 30 people, adaptive": (30, None, 5, None),
        "sound, 1,000 people, p = 0.6": (1000, 0.6, 2, None),
        "sound, 1,000 people, adaptive": (1000, None, 2, None),
        "one of 37 never treated, p = 0.6": (37, 0.6, 5, "id"),
        "one of 37 never treated, adaptive": (37, None, 5, "id"),
        "a day's outage, p = 0.6": (37, 0.6, 5, "day"),
        "a day's outage, one decision a day": (37, 0.6, 1, "day"),
    }
    rates = {n: 100 * repeat(partial(_alarms, *case), options).mean(0) for n, case in cases.items()}
    show("Trials flagged, %", pd.DataFrame(rates, ["randomization", "any flag", "fit warns"]).T)


def _distal_once(n: int, controls: str, learner: Any, seed: int) -> np.ndarray:
    data = make_distal_mrt(n, random_state=seed)
    common = {"controls": controls, "outcome_model": learner}
    fits = [m.fit(**data.arguments) for m in (DCEE(**common), MCEE(mediator="m", **common))]
    table, truth = pd.concat([fit.summary().table for fit in fits]), np.r_[data.coef, data.parts]
    warned = [bool(fit.warnings_) for fit in (*fits, fits[1])]
    covers = (table["lower"] <= truth) & (truth <= table["upper"])
    return np.array([table["estimate"] - truth, covers, warned])


def distal(options: argparse.Namespace) -> None:
    """Measure DCEE and MCEE; with a forest, on a fifth of the replications."""
    one, five = "x + z + b0", "x + z + b0 + b1 + b2 + b3 + b4"
    fewer = argparse.Namespace(
        **vars(options) | {"replications": max(options.replications // 5, 2)}
    )
    tables = {}
    for n in (30, 100):
        for name, controls, learner in (
            ("one", one, None),
            ("five", five, None),
            ("five, forest", five, FOREST),
        ):
            found = repeat(
                partial(_distal_once, n, controls, learner), options if learner is None else fewer
            )
            error, covers, warned = found.transpose(1, 0, 2)
            columns = {
                "bias": error.mean(0),
                "bias_in_sd": error.mean(0) / error.std(0),
                "coverage": 100 * covers.mean(0),
                "warned": 100 * warned.mean(0),
            }
            tables[n, name] = pd.DataFrame(columns, ["distal", "direct", "indirect"])
    show("Distal effects, by participants and baseline controls", pd.concat(tables))


def _standardised_once(n: int, seed: int) -> np.ndarray:
    df, rng = recorded(seed, n, 0.6, 2), np.random.default_rng([seed, 1])
    own = rng.normal(size=n)[df["id"]]
    noise = 0.6 * df["w"] + 0.48 * own + 0.64 * rng.normal(size=len(df))  # of variance 1
    df["y"] = df["a"] * (1 - df["day"] / 40) + np.exp(0.5 - df["day"] / 40) * noise
    found = effect_size(WCLS("day", controls="w"), df, **ROLES).loc[[0, 15, 29]]
    truth = (1 - found.index / 40) / np.exp(0.5 - found.index / 40)
    return ((found["lower"] <= truth) & (truth <= found["upper"])).to_numpy()


def sizes(options: argparse.Namespace) -> None:
    """Measure standardised effects where both the effect and the noise fade."""
    rates = {n: 100 * repeat(partial(_standardised_once, n), options).mean(0) for n in (30, 100)}
    show("Standardised effects: coverage by day and participants", pd.DataFrame(rates, [0, 15, 29]))
