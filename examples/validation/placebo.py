"""Redraw HeartSteps' treatments at random, so that the true effect is zero, and count rejections.

    python examples/validation/placebo.py PATH

PATH is as for heartsteps.py.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _report import SEED, parser, show

# isort: split
from _heartsteps_data import DESIGN, OWN, SHARED, load, outcomes
from joblib import Parallel, delayed
from sklearn import clone
from tqdm.auto import tqdm

from skmrt import DRWCLS, ETWCLS, PETWCLS, PWCLS, WCLS, MetaEstimator
from skmrt.exceptions import SkmrtWarning

SPECIFICATIONS = {"R = day, S = day + location": ("day", "day + location"), "R = S = 1": ("1", "1")}


def methods(moderators: str, shared_moderators: str) -> dict[str, Any]:
    """Return every method and weighting."""
    shared = SHARED | {"moderators": moderators, "shared_moderators": shared_moderators}
    models = {"WCLS": WCLS(**OWN | {"moderators": moderators}), "PWCLS": PWCLS(**shared)}
    for method in (ETWCLS, DRWCLS, PETWCLS):
        for weights in ("optimal", "kronecker", "equal"):
            models[f"{method.__name__}, {weights}"] = method(**shared, weights=weights)
    return models


def redraw(df: pd.DataFrame, replication: int) -> dict[str, Any]:
    """Return the arguments of `fit` but the outcome, with new treatments."""
    send = (np.random.default_rng([SEED, replication]).random(len(df)) < 0.6) * df["available"]
    return DESIGN | {"X": df, "A": send.to_numpy(), "study": "age_group"}


def weighted(df: pd.DataFrame, replication: int) -> pd.DataFrame:
    """Test each coefficient of P-WCLS with the automatic variance model."""
    model, given = PWCLS(**SHARED, variance_model="auto"), redraw(df, replication)
    with warnings.catch_warnings(action="ignore", category=SkmrtWarning):
        fits = {name: clone(model).fit(y=y, **given) for name, y in outcomes(df).items()}
    found = pd.DataFrame({name: fit.summary().table["pvalue"] < 0.05 for name, fit in fits.items()})
    found.loc["any warning"] = [bool(fit.warnings_) for fit in fits.values()]
    return found


def rejections(df: pd.DataFrame, models: dict[str, Any], replication: int) -> pd.DataFrame:
    """Fit one placebo trial, and test each coefficient at the 5% level."""
    # The combination itself is of no interest; fitting the methods as one shares their work.
    together = MetaEstimator([(str(j), model) for j, model in enumerate(models.values())], "equal")
    with warnings.catch_warnings(action="ignore", category=SkmrtWarning):
        together.fit(y="log_steps30", **redraw(df, replication))
    fits = dict(zip(models, together.estimators_, strict=True))
    return pd.concat({name: fit.summary().table[["pvalue"]] < 0.05 for name, fit in fits.items()})


def main() -> None:
    """Print the rejection rates."""
    arguments = parser(__doc__, 2000)
    arguments.add_argument("path", metavar="PATH")
    options = arguments.parse_args()
    df, n = load(options.path), options.replications
    tasks = {title: partial(rejections, df, methods(*f)) for title, f in SPECIFICATIONS.items()}
    for title, task in {"variance_model='auto'": partial(weighted, df), **tasks}.items():
        tables = Parallel(options.jobs, return_as="generator")(map(delayed(task), range(n)))
        rates = 100 * sum(table.astype(int) for table in tqdm(tables, total=n)) / n
        show(f"{title}: % rejected (Monte Carlo error {100 * np.sqrt(0.05 * 0.95 / n):.1f})", rates)


if __name__ == "__main__":
    main()
