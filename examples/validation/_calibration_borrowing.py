"""The parts of calibration.py on bounds, variance models and summaries."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import _scenarios as designs
import numpy as np
import pandas as pd
from _report import OWN, SHARED, TILTED, repeat, run, show
from _scenarios import COMMON, arguments
from sklearn.ensemble import HistGradientBoostingRegressor

from skmrt import DRWCLS, EMEE, PEMEE, PETWCLS, PWCLS, WCLS, ExternalEffect
from skmrt.datasets import make_binary_mrt, make_mrt

DRIFTED = {"moderators": "x", "shared_moderators": "x + home", **COMMON}
BOUNDED = ["coverage", "half_width", "bias_in_sd", "warned", "n_failed"]
WEIGHTED = ["rmse", "bias", "bias_in_sd", "coverage", "warned", "n_failed"]


def bounds(options: argparse.Namespace) -> None:
    """Put the discrepancy at the bound, in several shapes and settings."""
    own = {"own trial": WCLS("x", **COMMON), "no bound": PWCLS(**DRIFTED)}
    models = own | {f"B = {b}": PWCLS(**DRIFTED, max_discrepancy=b) for b in (0.03, 0.05, 0.1)}
    show("drifted, with no discrepancy", run(models, designs.drifted, options), BOUNDED)
    for b in (0.03, 0.05, 0.1):
        models = {"no bound": own["no bound"], f"B = {b}": PWCLS(**DRIFTED, max_discrepancy=b)}
        for shape in ({"shift": b}, {"shift": -b}, {"slope": b}, {"at_home": b}):
            show(
                f"drifted {shape}", run(models, partial(designs.drifted, **shape), options), BOUNDED
            )
    models = own | {
        "B = 0.05": PWCLS(**DRIFTED, max_discrepancy=0.05),
        "with variance_model": PWCLS(**DRIFTED, max_discrepancy=0.05, variance_model="auto"),
    }
    for title, design in {
        "": {},
        ", three studies": {"n_external": 2},
        ", skewed": {"skewed": True},
    }.items():
        show(
            f"drifted by 0.05{title}",
            run(models, partial(designs.drifted, shift=0.05, **design), options),
            BOUNDED,
        )
    for b in (0.03, 0.05, 0.1):
        models = {
            "own trial": EMEE(**OWN),
            "no bound": PEMEE(**SHARED),
            f"B = {b}": PEMEE(**SHARED, max_discrepancy=b),
        }
        for shift in (b, -b):
            show(
                f"A binary outcome, shifted by {shift}",
                run(models, partial(make_binary_mrt, 40, 160, shift=shift), options),
                BOUNDED,
            )
    models = {
        "own trial": WCLS(**OWN),
        "no bound": PWCLS(**SHARED),
        "B = 2": PWCLS(**SHARED, max_discrepancy=2),
    }
    show(
        "Three arms, 100 + 400, shifted by 2",
        run(models, partial(make_mrt, 100, 400, n_arms=3, shift=2), options),
        BOUNDED,
    )


def variances(options: argparse.Namespace) -> None:
    """Weight by the automatic variance model, where that helps and where it misleads."""

    def both(method: Any, **parameters: Any) -> dict[str, Any]:
        return {
            f"{method.__name__}, {v}": method(**parameters, variance_model=v)
            for v in (None, "auto")
        }

    models = both(PWCLS, **SHARED) | both(DRWCLS, **TILTED) | both(PETWCLS, **TILTED)
    show(
        "The paper's simulation, 25 + 25", run(models, partial(make_mrt, 25, 25), options), WEIGHTED
    )
    show("The same, 400 + 400", run(both(PWCLS, **SHARED), make_mrt, options), WEIGHTED)
    show(
        "many_skewed",
        run(both(PWCLS, shared_moderators="x", **COMMON), designs.many_skewed, options),
        WEIGHTED,
    )
    models = both(PWCLS, shared_moderators="x", **COMMON)
    models["auto, with x²"] = PWCLS("1", "x + I(x**2)", **COMMON, variance_model="auto")
    show("curved_and_noisy", run(models, designs.curved_and_noisy, options), WEIGHTED)
    boosted = PWCLS(**SHARED, variance_model="auto", outcome_model=HistGradientBoostingRegressor())
    show(
        "400 + 400 with boosting, a fifth of the replications",
        run({"PWCLS": boosted}, make_mrt, options, 5),
        WEIGHTED,
    )


def by_route(make_data: Callable[[int], Any], moderators: str, shared: str, seed: int) -> list[Any]:
    """Return the errors, and whether each fit covers and warns, from rows, a file and tables."""
    data = make_data(seed)
    frame, given = data["X"], arguments(data)
    theirs = WCLS(shared, controls="x + w").fit(
        **given | {"X": frame[frame.study == 1], "study": None}
    )
    file = ExternalEffect.from_estimator(theirs, "earlier")
    table = partial(
        ExternalEffect.from_table,
        file.coef,
        name="earlier",
        n_participants=file.n_participants,
        n_rows=file.n_rows,
    )
    model = partial(PWCLS, moderators, shared, **COMMON)
    fits = [model(controls_by_study=True).fit(**given)]
    for effect in (file, table(cov=file.cov), table(stderr=file.stderr, correlation="internal")):
        fits.append(model(external_effects=effect).fit(**given | {"X": frame[frame.study == 0]}))
    errors = [fit.coef_ - data["coef"] for fit in fits]
    return [
        errors,
        [
            np.abs(e) <= fit.conf_int()["upper"] - fit.coef_
            for e, fit in zip(errors, fits, strict=True)
        ],
        [np.full(len(fit.coef_), bool(fit.warnings_)) for fit in fits],
    ]


def summaries(options: argparse.Namespace) -> None:
    """Borrow from a summary in place of the rows."""
    for title, make_data, formulas in (
        ("drifted", designs.drifted, ("x", "x + home")),
        ("unlike, with S distributed alike", partial(designs.unlike, home=0.7), ("1", "home")),
        ("many_skewed, two studies", partial(designs.many_skewed, n_studies=2), ("1", "x")),
    ):
        errors, covers, warns = repeat(partial(by_route, make_data, *formulas), options).swapaxes(
            0, 1
        )
        routes = ["rows", "file", "table", "table of standard errors"]
        figures = {
            "1000 × rmse": 1000 * np.sqrt(np.mean(errors**2, axis=0)),
            "coverage": 100 * covers.mean(axis=0),
            "warned": 100 * warns.mean(axis=0),
        }
        show(
            f"{title}, by coefficient",
            pd.concat({n: pd.DataFrame(v, routes) for n, v in figures.items()}, axis=1),
        )
