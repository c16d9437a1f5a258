"""The parts of calibration.py on a user's own pipelines, and on a second team's trial."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import _scenarios as designs
import numpy as np
import pandas as pd
from _report import repeat, run, show
from _scenarios import COMMON, ROLES, Data
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline

from skmrt import PWCLS
from skmrt.diagnostics import describe_trial
from skmrt.preprocessing import RawColumns

COLUMNS = ["bias", "coverage", "width", "warned", "n_failed"]
Change = Callable[[pd.DataFrame], pd.DataFrame]


def _with_a_sensor(seed: Any) -> Data:
    """Add a sensor that predicts the outcome, and lacks a fifth of its readings."""
    data, rng = designs.unlike(seed), np.random.default_rng([seed, 1])
    X = data["X"]
    pulse = rng.normal(size=len(X))
    gaps = rng.random(len(X)) < np.where(X["home"], 0.25, 0.125)
    return data | {"X": X.assign(y=X["y"] + 2 * pulse, pulse=np.where(gaps, np.nan, pulse))}


def sensors(options: argparse.Namespace) -> None:
    """Give a sensor with gaps to the learner alone."""
    learner = make_pipeline(RawColumns(["x", "w", "pulse"]), SimpleImputer(), LinearRegression())
    models = {
        "without the sensor": PWCLS("1", "home", **COMMON),
        "to the learner": PWCLS("1", "home", **COMMON, outcome_model=learner),
    }
    show("A sensor with 20% gaps", run(models, _with_a_sensor, options), COLUMNS)


def _one_confounded(seed: Any) -> Data:
    each = {"effect": lambda d: 0.2}
    studies = each | {"n": 40}, each | {"n": 80, "confounding": 1.5}
    return designs.trial(seed, 0.2, *studies) | {"p_h": None}


def responses(options: argparse.Namespace) -> None:
    """Name a model of missingness, or of p_h, where the studies differ in it."""
    weighted = partial(PWCLS, "1", "home", controls="w", internal=0, missing="weight")
    models = {
        "formula": weighted(missingness_model="w"),
        "classifier": weighted(missingness_model=LogisticRegression()),
    }
    show("prompted_response", run(models, designs.prompted_response, options), COLUMNS)
    models = {
        formula: PWCLS("1", "1", controls="x", internal=0, propensity_model=formula)
        for formula in ("w", "w * study")
    }
    show(
        "One study confounded, and p_h estimated in both",
        run(models, _one_confounded, options),
        COLUMNS,
    )


def _two_teams(change: Change, seed: int) -> bool:
    """Tell whether two trials are flagged, once the second has been changed."""
    X, rng = designs.engagement(seed, 1, 40)["X"], np.random.default_rng([seed, 1])
    person = X.groupby(["study", "id"]).ngroup()
    X["sex"], X["mood"] = (rng.binomial(top, 0.5, 65)[person] for top in (1, 4))
    X["place"] = rng.choice(["home", "work", "other"], len(X), p=[0.6, 0.39, 0.01])
    X = pd.concat([X[X["study"] == 0], change(X).query("study == 1")])
    flags = describe_trial(X, **ROLES, covariates="sex + mood + place").flags
    return bool(flags["kind"].isin(["coding", "units", "same people"]).any())


def codings(options: argparse.Namespace) -> None:
    """Measure the comparison of two studies, on a skewed outcome and traits of 25 + 40 people."""
    changes: dict[str, Change] = {
        "sound": lambda X: X,
        "one label": lambda X: X.replace({"work": "job"}),
        "sex as 1/2": lambda X: X.assign(sex=X["sex"] + 1),
        "a scale from 1": lambda X: X.assign(mood=X["mood"] + 1),
        "outcome × 10": lambda X: X.assign(y=10 * X["y"]),
        "outcome × 60": lambda X: X.assign(y=60 * X["y"]),
        "one person twice": lambda X: pd.concat([X, X[:25].assign(study=1, id=99)]),
    }
    rates = {n: 100 * repeat(partial(_two_teams, c), options).mean() for n, c in changes.items()}
    show("Trials flagged, %", pd.DataFrame({"flagged": rates}))
