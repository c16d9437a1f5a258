"""The parts of calibration.py on designs that strain the methods of the paper."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import _scenarios as designs
import pandas as pd
from _report import repeat, run, show
from _scenarios import COMMON, arguments
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
)
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmrt import DRWCLS, EMEE, ETWCLS, PEMEE, PETWCLS, PWCLS, WCLS
from skmrt.diagnostics import overlap
from skmrt.exceptions import BalanceWarning, DefaultFeatureWarning

COLUMNS = ["bias_in_sd", "sd", "coverage", "warned", "n_failed"]
RIGHT_TILT = partial(designs.younger_external, age=-0.5, age_sd=1)


def pooling(
    shared: str, methods: tuple[Any, ...] = (PWCLS, ETWCLS, DRWCLS, PETWCLS)
) -> dict[str, Any]:
    """Return some pooling methods for the mean effect."""
    return {method.__name__: method("1", shared, **COMMON) for method in methods}


def flags(make_data: Callable[[int], Any], shared: str, seed: int) -> bool:
    """Tell whether `overlap` flags the default tilt."""
    return (
        overlap(ETWCLS("1", shared, **COMMON), **arguments(make_data(seed))).table["flagged"].any()
    )


def tilts(options: argparse.Namespace) -> None:
    """Try tilts that cannot match the studies, one that can, and many studies."""
    rates = {}
    for title, make_data, shared in (
        ("short_external", designs.short_external, "day"),
        ("younger_external", designs.younger_external, "age"),
        ("younger_external, with a right tilt", RIGHT_TILT, "age"),
        ("many_skewed", designs.many_skewed, "x"),
    ):
        show(title, run(pooling(shared), make_data, options), COLUMNS)
        rates[title] = 100 * repeat(partial(flags, make_data, shared), options).mean()
    show("overlap: % flagged", pd.DataFrame({"flagged": rates}))
    for n in (3, 5, 10):
        show(
            f"{n} external participants",
            run(pooling("home"), partial(designs.few_external, n=n), options),
            COLUMNS,
        )
    # Shrinking the column a hundredfold multiplies the default penalty by 10,000.
    shrunk = make_pipeline(FunctionTransformer(lambda X: X / 100), LogisticRegression())
    penalised = ETWCLS("1", "age", **COMMON, density_ratio_model=shrunk)
    show("A heavily penalised tilt", run({"ETWCLS": penalised}, RIGHT_TILT, options), COLUMNS)


def probabilities(options: argparse.Namespace) -> None:
    """Estimate p_h with learners that are miscalibrated, and with formulas that miss a term."""
    learners = {
        "shallow forest": RandomForestClassifier(20, max_depth=2),
        "balanced classes": LogisticRegression(class_weight="balanced"),
        "right formula": "w",
        "wrong formula": "x",
    }
    models = {n: PWCLS("1", "home", **COMMON, propensity_model=m) for n, m in learners.items()}
    show("observational, by propensity_model", run(models, designs.observational, options), COLUMNS)
    models = {str(m): WCLS(**COMMON, propensity_model=m) for m in (None, "w")}
    show("adaptive, by propensity_model", run(models, designs.adaptive, options), COLUMNS)


def precision(options: argparse.Namespace) -> None:
    """Borrow from a study with another level, noise or probability."""
    models = {
        "WCLS": WCLS(**COMMON),
        "PWCLS": PWCLS("1", "home", **COMMON),
        "controls_by_study": PWCLS("1", "home", **COMMON, controls_by_study=True),
        "variance_model": PWCLS("1", "home", **COMMON, variance_model="auto"),
    }
    for change in ({}, {"level": 5}, {"noise": 3}, {"p": 0.05}):
        show(
            f"unlike {change}",
            run(models, partial(designs.unlike, **change), options),
            ["rmse", *COLUMNS],
        )


def missing(options: argparse.Namespace) -> None:
    """Drop or weight for outcomes that treatment and a control help to hide."""
    boosted = HistGradientBoostingClassifier(max_iter=20, max_depth=2)
    models = {
        "WCLS, drop": WCLS(**COMMON, missing="drop"),
        "WCLS, weight": WCLS(**COMMON, missing="weight"),
        "PWCLS, weight": PWCLS("1", "w", **COMMON, missing="weight"),
        "WCLS, boosted": WCLS(**COMMON, missing="weight", missingness_model=boosted),
    }
    show("missing_outcomes", run(models, designs.missing_outcomes, options), COLUMNS)


def arms(options: argparse.Namespace) -> None:
    """Estimate relative risks of three arms, with and without learners."""
    learners = {
        "linear": None,
        "constant": DummyRegressor(),
        "boosting": HistGradientBoostingRegressor(
            max_iter=10, learning_rate=0.3, max_leaf_nodes=8, max_bins=32
        ),
    }
    for title, design in {
        "binary": {},
        "count": {"count": True, "risk": 2},
        "rare (2%)": {"risk": 0.02, "days": 120},
        "count, bumpy in w": {"count": True, "risk": 5, "bumpy": 1.5},
    }.items():
        models = {f"EMEE, {n}": EMEE(**COMMON, outcome_model=m) for n, m in learners.items()}
        models |= {
            f"PEMEE, {n}": PEMEE("1", "x", **COMMON, outcome_model=m) for n, m in learners.items()
        }
        show(
            f"Three arms, {title}",
            run(models, partial(designs.three_arm_risk, **design), options),
            COLUMNS,
        )


def raises(category: type[Warning], model: Any, make_data: Callable[[int], Any], seed: int) -> bool:
    """Tell whether a fit gives one kind of warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(**arguments(make_data(seed)))
    return any(issubclass(warning.category, category) for warning in caught)


def with_default_controls(carried: float, seed: int) -> dict[str, Any]:
    """Keep x, w and a column that the treatment raises by `carried` standard deviations."""
    data = designs.unlike(seed)
    d = data["X"]
    return data | {"X": d[["y", "a", "study", "id", "p", "x", "w"]].assign(z=d.age + carried * d.a)}


def alarms(options: argparse.Namespace) -> None:
    """Count two warnings that others would hide, where they should and should not fire."""
    estimated = partial(PWCLS, "1", "home", **COMMON)
    cases = {
        f"balance, p_h by {formula}": (
            BalanceWarning,
            estimated(propensity_model=formula),
            designs.observational,
        )
        for formula in ("w", "x")
    } | {
        f"default control, raised by {carried}": (
            DefaultFeatureWarning,
            WCLS(internal=0),
            partial(with_default_controls, carried),
        )
        for carried in (0, 0.4)
    }
    rates = {
        name: 100 * repeat(partial(raises, *case), options).mean() for name, case in cases.items()
    }
    show("% of trials warned", pd.DataFrame({"warned": rates}))
