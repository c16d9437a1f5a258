"""Redraw HeartSteps' treatments at random, so that the true effect is zero, and count rejections.

    python examples/placebo.py PATH

PATH is as for heartsteps.py. Beside skmrt's own rejection rate, the table shows what other rules
for the degrees of freedom would have given with the same estimates and standard errors.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _heartsteps_data import DESIGN, OWN, SHARED, load
from _report import SEED, parser, show
from joblib import Parallel, delayed
from scipy import stats
from tqdm.auto import tqdm

from skmrt import DRWCLS, ETWCLS, PETWCLS, PWCLS, WCLS, MetaEstimator

SPECIFICATIONS = {"R = day, S = day + location": ("day", "day + location"), "R = S = 1": ("1", "1")}


def methods(moderators: str, shared_moderators: str) -> dict[str, Any]:
    """Return every method and weighting."""
    shared = SHARED | {"moderators": moderators, "shared_moderators": shared_moderators}
    models = {"WCLS": WCLS(**OWN | {"moderators": moderators}), "PWCLS": PWCLS(**shared)}
    for method in (ETWCLS, DRWCLS, PETWCLS):
        for weights in ("optimal", "kronecker", "equal"):
            models[f"{method.__name__}, {weights}"] = method(**shared, weights=weights)
    return models


def rejections(df: pd.DataFrame, models: dict[str, Any], replication: int) -> pd.DataFrame:
    """Fit one placebo trial, and test each coefficient at the 5% level under each rule."""
    send = (np.random.default_rng([SEED, replication]).random(len(df)) < 0.6) * df["available"]
    # The combination itself is of no interest; fitting the methods as one shares their work.
    together = MetaEstimator([(str(j), model) for j, model in enumerate(models.values())], "equal")
    together.fit(df, "log_steps30", study="age_group", **DESIGN | {"A": send.to_numpy()})
    tables = {}
    for name, model in zip(models, together.estimators_, strict=True):
        phi, p = model.influence_, len(model.coef_)
        rules = {
            "skmrt": model.df_,
            "n_internal - p": len(phi.loc["under30"]) - p,
            "fourth moments": ((phi**2).sum() ** 2 / (phi**4).sum()).to_numpy(),
            "n - p": len(phi) - p,
            "normal": np.inf,
        }
        t = np.abs(model.coef_) / model.stderr_
        rejected = {rule: t > stats.t.isf(0.025, df) for rule, df in rules.items()}
        tables[name] = pd.DataFrame(rejected, model.coef_names_)
    return pd.concat(tables)


def main() -> None:
    """Print the rejection rates."""
    arguments = parser(__doc__, 2000)
    arguments.add_argument("path", metavar="PATH")
    options = arguments.parse_args()
    df, n = load(options.path), options.replications
    for title, formulas in SPECIFICATIONS.items():
        task = delayed(partial(rejections, df, methods(*formulas)))
        tables = Parallel(options.jobs, return_as="generator")(map(task, range(n)))
        rates = 100 * sum(table.astype(int) for table in tqdm(tables, total=n)) / n
        show(f"{title}: % rejected (Monte Carlo error {100 * np.sqrt(0.05 * 0.95 / n):.1f})", rates)


if __name__ == "__main__":
    main()
