"""What the simulation scripts share: their options, and the layout of their tables."""

import argparse
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skmrt.exceptions import SkmrtWarning
from skmrt.simulation import evaluate

# The readers of outside data are shared with the examples, one folder up.
sys.path.append(str(Path(__file__).resolve().parents[1]))

TILT = "bs(x1, df=3, degree=2) * bs(x2, df=3, degree=2)"
OWN = {"moderators": "x1", "controls": "x1 + x2 + x3"}
SHARED = {**OWN, "shared_moderators": "x1 + x2"}
TILTED = {**SHARED, "density_ratio_model": TILT}
SEED = 0


def parser(description: str | None, replications: int) -> argparse.ArgumentParser:
    """Start a parser with the options of a simulation."""
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--replications", type=int, default=replications)
    options.add_argument("--jobs", type=int, default=-1, help="workers; -1 is one per core")
    return options


def run(
    models: Mapping[str, Any],
    make_data: Callable[..., Any],
    options: argparse.Namespace,
    share: int = 1,
) -> pd.DataFrame:
    """Evaluate the models, with rates in percent, on one in `share` of the replications."""
    table = evaluate(
        models,
        make_data,
        max(options.replications // share, 2),
        random_state=SEED,
        n_jobs=options.jobs,
        progress=sys.stderr.isatty(),
    )
    table[["coverage", "coverage_mcse", "power", "power_mcse"]] *= 100
    table["sd"] = table["bias_mcse"] * np.sqrt(table["n_fits"])
    return table.assign(
        bias_in_sd=table["bias"] / table["sd"],
        half_width=table["width"] / 2,
        warned=100 * table["n_warned"] / table["n_fits"],
    )


def repeat(trial: Callable[[int], Any], options: argparse.Namespace, times: int = 1) -> np.ndarray:
    """Return what a function finds in each simulated trial. It may warn freely."""

    def quietly(seed: int) -> Any:
        with warnings.catch_warnings(action="ignore", category=SkmrtWarning):
            return trial(seed)

    seeds = np.random.SeedSequence(SEED).generate_state(times * options.replications).tolist()
    return np.array(Parallel(options.jobs)(map(delayed(quietly), seeds)), dtype=float)


def show(title: str, table: pd.DataFrame, columns: list[str] | None = None) -> None:
    """Print a table."""
    table = table if columns is None else table[columns]
    print(f"\n{title}\n{table.round(3).to_string()}", flush=True)
