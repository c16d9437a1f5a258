"""What the simulation scripts share: their options, and the layout of their tables."""

import argparse
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from skmrt.simulation import evaluate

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
    models: Mapping[str, Any], make_data: Callable[..., Any], options: argparse.Namespace
) -> pd.DataFrame:
    """Evaluate the models, with coverage and power in percent."""
    table = evaluate(
        models, make_data, options.replications, random_state=SEED, n_jobs=options.jobs
    )
    table[["coverage", "coverage_mcse", "power", "power_mcse"]] *= 100
    return table


def show(title: str, table: pd.DataFrame, columns: list[str] | None = None) -> None:
    """Print a table."""
    table = table if columns is None else table[columns]
    print(f"\n{title}\n{table.round(3).to_string()}", flush=True)
