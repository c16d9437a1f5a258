"""Reproduce Table 2 of Huch et al., and measure the same methods in small samples.

    python examples/validation/paper_simulation.py [--authors huch_simulation_results.csv]

With the authors' results (github.com/eastonhuch/mrt-data-integration), the small-sample table
shows theirs beside ours. A z is a difference in Monte Carlo standard errors, theirs included.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _report import OWN, SHARED, TILTED, parser, run, show
from _spreadsheet import read_table

from skmrt import DRWCLS, ETWCLS, PETWCLS, PWCLS, WCLS
from skmrt.datasets import make_mrt

SIZES = [(25, 25), (25, 100), (100, 100), (400, 400)]
TERMS = ["Intercept", "x1"]
THEIR_REPLICATIONS = 400  # their coverages are all multiples of 1/400
FIGURES = ["estimate", "relative_efficiency", "rmse", "coverage"]
# Table 2 of arXiv 2403.13934, for the intercept and then the slope.
TABLE_2 = {
    "WCLS-Internal": [(-1.94, 1.000, 1.57, 94.5), (4.86, 1.000, 1.77, 96.0)],
    "WCLS-Pooled": [(-0.48, np.nan, 1.77, 61.0), (3.44, np.nan, 1.86, 58.8)],
    "P-WCLS-Internal": [(-1.94, 0.999, 1.57, 95.3), (4.86, 0.999, 1.77, 96.0)],
    "P-WCLS-Pooled": [(-1.96, 1.190, 1.31, 95.8), (4.92, 1.309, 1.35, 95.8)],
    "ET-WCLS": [(-2.32, 1.131, 1.42, 92.5), (5.02, 1.167, 1.51, 93.8)],
    "DR-WCLS": [(-2.27, 1.166, 1.37, 95.3), (5.10, 1.249, 1.42, 96.3)],
    "PET-WCLS": [(-2.27, 1.363, 1.18, 94.3), (5.14, 1.539, 1.16, 94.0)],
}


def methods(cov_type: str) -> dict[str, Any]:
    """Return the unbiased methods, under the authors' names."""
    return {
        "WCLS-Internal": WCLS(**OWN, cov_type=cov_type),
        "P-WCLS-Pooled": PWCLS(**SHARED, cov_type=cov_type),
        "ET-WCLS": ETWCLS(**TILTED, cov_type=cov_type),
        "DR-WCLS": DRWCLS(**TILTED, cov_type=cov_type),
        "PET-WCLS": PETWCLS(**TILTED, cov_type=cov_type),
    }


def internal_rows(random_state: int) -> dict[str, Any]:
    """Draw both studies, and keep the internal one."""
    data = make_mrt(random_state=random_state)
    return {name: value[data.study == 1] for name, value in data.arguments.items()} | {
        "coef": data.coef
    }


def beside(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """Put each of their figures after ours, with the difference as a z."""
    columns, theirs = {}, theirs.reindex(ours.index)
    for figure in theirs:
        error = ours[f"{'bias' if figure == 'estimate' else figure}_mcse"]
        spread = error**2 * ours["n_fits"]  # taken for theirs too, where they do not report it
        if figure == "coverage":
            spread = theirs[figure] * (100 - theirs[figure])
        error = np.sqrt(error**2 + spread / THEIR_REPLICATIONS)
        columns[figure, "ours"], columns[figure, "theirs"] = ours[figure], theirs[figure]
        columns[figure, "z"] = ((ours[figure] - theirs[figure]) / error.where(error > 0)).round(1)
    return pd.DataFrame(columns | {("fits", "failed"): ours["n_failed"]})


def table_2(options: argparse.Namespace) -> pd.DataFrame:
    """Fit the seven rows with the paper's own variance."""
    models = methods("sandwich") | {"WCLS-Pooled": WCLS(**OWN, pooled=True, cov_type="sandwich")}
    alone = {"baseline": models["WCLS-Internal"], "P-WCLS-Internal": models["P-WCLS-Pooled"]}
    ours = pd.concat([run(models, make_mrt, options), run(alone, internal_rows, options)])
    theirs = pd.concat({name: pd.DataFrame(rows, TERMS, FIGURES) for name, rows in TABLE_2.items()})
    return beside(ours.loc[list(TABLE_2)], theirs)


def read_authors(path: str) -> pd.DataFrame:
    """Read the authors' results, by sizes, method and term."""
    keys = ["Internal Sample Size", "External Sample Size", "Method", "Coefficient Name"]
    figures = {"Avg Estimate": "estimate", "rMSE": "rmse", "Coverage (95% Nominal)": "coverage"}
    table = read_table(path, numbers=[*keys[:2], *figures], labels=keys[2:]).rename(columns=figures)
    table[keys[2]] = table[keys[2]].str.upper()
    table[keys[3]] = table[keys[3]].map({"intercept": "Intercept", "slope": "x1"})
    table["coverage"] *= 100
    return table.set_index(keys).sort_index()


def small_samples(
    sizes: tuple[int, int], authors: pd.DataFrame | None, options: argparse.Namespace
) -> pd.DataFrame:
    """Fit every method and weighting with the default variance."""
    models = methods("jackknife")
    for method, name in ((ETWCLS, "ET"), (DRWCLS, "DR"), (PETWCLS, "PET")):
        models[f"{name}-WCLS-Kron"] = method(**TILTED, weights="kronecker")
        models[f"{name}-WCLS-Equal"] = method(**TILTED, weights="equal")
    ours = run(models, partial(make_mrt, *sizes), options)
    if authors is None:
        return ours[["estimate", "rmse", "rmse_mcse", "coverage", "coverage_mcse", "n_failed"]]
    return beside(ours, authors.loc[sizes].rename({name.upper(): name for name in models}))


def main() -> None:
    """Print both tables."""
    arguments = parser(__doc__, 2000)
    arguments.add_argument("--authors", metavar="CSV", help="the authors' simulation results")
    options = arguments.parse_args()
    authors = None if options.authors is None else read_authors(options.authors)
    show("Table 2: 400 + 400 participants, sandwich", table_2(options))
    for sizes in SIZES:
        title = f"{sizes[0]} + {sizes[1]} participants, jackknife"
        show(title, small_samples(sizes, authors, options))


if __name__ == "__main__":
    main()
