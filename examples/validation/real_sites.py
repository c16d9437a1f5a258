"""Borrow between real replications of one experiment.

    python examples/validation/real_sites.py FOLDER

FOLDER holds ml3_stroop.csv, from Many Labs 3 (Ebersole et al. 2016), and manybabies1.csv, from the
ManyBabies Consortium (2020), with the columns study, participant, time, treatment and outcome.
It also holds drinkless.csv, from Bell et al. (2023), with user, gender, send and the outcomes.
"""

import argparse
import itertools
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _report import SEED, parser, repeat, show
from joblib import Parallel, delayed

from skmrt import EMEE, PEMEE, PWCLS, WCLS
from skmrt.exceptions import SkmrtWarning

ROLES = {"y": "outcome", "A": "treatment", "study": "study", "groups": "participant"}
BOUND = 20  # milliseconds
BABIES = "age_months + method + nae"


def _fit(model: Any, frame: pd.DataFrame, p_h: float = 2 / 3) -> Any:
    with warnings.catch_warnings(action="ignore", category=SkmrtWarning):
        return model.fit(frame, **ROLES, p_h=p_h)


def _width(model: Any) -> float:
    return float(np.ptp(model.conf_int().to_numpy()[0]))


def _said(model: Any, text: str) -> bool:
    return any(text in warning for warning in model.warnings_)


def one_pair(pair: pd.DataFrame, internal: int, seed: int, redraws: int) -> dict[str, float]:
    """Fit a pair as it is, and with treatments redrawn and a discrepancy at the bound."""
    common = {"controls": "time", "internal": internal}
    own, full = _fit(WCLS(**common), pair), _fit(PWCLS("1", "time", **common), pair)
    bounded = PWCLS("1", "time", **common, max_discrepancy=BOUND)
    found = {
        "width ratio": _width(_fit(bounded, pair)) / _width(own),
        "weight": bounded.borrowing_.item(),
        "bound refuted": _said(bounded, "differs from the internal"),
        "width ratio, no bound": _width(full) / _width(own),
        "stderr ratio, no bound": (full.stderr_ / own.stderr_).item(),
        "refuted, no bound": _said(full, "differs from the internal"),
        "loss warned of": _said(full, "lost precision"),
    }
    rng, covers = np.random.default_rng([SEED, seed]), []
    for _ in range(redraws):
        treatment = rng.binomial(1, 2 / 3, len(pair))
        off = rng.choice([-BOUND, BOUND]) * treatment * (pair["study"] != internal)
        redrawn = pair.assign(treatment=treatment, outcome=pair["outcome"] + off)
        lower, upper = _fit(bounded, redrawn).conf_int().iloc[0]
        covers.append(lower <= 0 <= upper)
    return found | {"coverage": float(np.mean(covers))}


def stroop(frame: pd.DataFrame, options: argparse.Namespace) -> None:
    """Borrow at each site from each other one."""
    sites = frame["study"].unique().tolist()
    own = [_fit(WCLS(controls="time", internal=site), frame) for site in sites]
    effects, errors = np.array([[fit.coef_.item(), fit.stderr_.item()] for fit in own]).T
    spread = np.sqrt(max(effects.var(ddof=1) - np.mean(errors**2), 0))
    print(
        f"{len(sites)} sites: effects from {effects.min():.0f} to {effects.max():.0f} ms, mean "
        f"{effects.mean():.0f}; standard errors from {errors.min():.1f} to {errors.max():.1f}; "
        f"standard deviation beyond chance {spread:.1f}"
    )
    pairs = pd.DataFrame(
        Parallel(options.jobs)(
            delayed(one_pair)(frame[frame["study"].isin(pair)], pair[0], j, options.replications)
            for j, pair in enumerate(itertools.permutations(sites, 2))
        )
    ).astype(float)
    show(f"{len(pairs)} ordered pairs, B = {BOUND}", pairs.agg(["mean", "max"]).T)
    ranges = pd.cut(pairs["stderr ratio, no bound"], [0, 1, 1.1, 1.2, np.inf])
    warned = pairs.groupby(ranges, observed=True)["loss warned of"].agg(["size", "mean"])
    show("PrecisionWarning with no bound, by the loss", warned)


def babies(frame: pd.DataFrame) -> None:
    """Borrow at one laboratory from all the others."""
    common = {"controls": BABIES, "internal": 14, "missing": "drop"}
    fits = {"own": _fit(WCLS(**common), frame, 0.5)}
    for bound in (None, 0.25, 0.5, 1):
        model = PWCLS("1", BABIES, **common, max_discrepancy=bound)
        fits[f"B = {bound}"] = _fit(model, frame, 0.5)
    table = pd.concat({name: fit.summary().table for name, fit in fits.items()})
    show("ManyBabies, laboratory 14, in seconds", table, ["estimate", "lower", "upper"])


def _slope_widths(pair: pd.DataFrame, internal: int) -> np.ndarray:
    common = {"moderators": "time", "controls": "time", "internal": internal}
    models = PWCLS(**common, shared_moderators="time", max_discrepancy=BOUND), WCLS(**common)
    borrowed, own = (np.ptp(_fit(m, pair).conf_int().to_numpy(), axis=1) for m in models)
    return borrowed / own


def slopes(frame: pd.DataFrame, options: argparse.Namespace) -> None:
    """Borrow the effect's change over time, at each Stroop site from each other one."""
    ratios = Parallel(options.jobs)(
        delayed(_slope_widths)(frame[frame["study"].isin(pair)], pair[0])
        for pair in itertools.permutations(frame["study"].unique().tolist(), 2)
    )
    table = pd.DataFrame(ratios, columns=["intercept", "slope"]).agg(["mean", "max"])
    show(f"Width over the site's own, by time, B = {BOUND}", table)


def _resampled(frame: pd.DataFrame, y: str, truth: float, bound: float, seed: int) -> list[float]:
    """Draw 30 people of gender 1, who borrow from 120 of gender 0."""
    rng, rows_of = np.random.default_rng(seed), frame.groupby("user").indices
    users = frame.groupby("gender")["user"].unique()
    drawn = [rows_of[user] for g, n in ((1, 30), (0, 120)) for user in rng.choice(users[g], n)]
    person = np.repeat(np.arange(len(drawn)), list(map(len, drawn)))
    sample = frame.iloc[np.concatenate(drawn)].assign(user=person)
    models = [EMEE(controls="1")]
    models += [PEMEE("1", "1", controls="1", max_discrepancy=b) for b in (bound, None)]
    fits = [model.fit(sample, y, "send", "gender", groups="user", p_h=0.6) for model in models]
    limits = [fit.conf_int().iloc[0] for fit in fits]
    return [
        *(100 * (low <= truth <= high) for low, high in limits),
        _width(fits[1]) / _width(fits[0]),
    ]


def drink_less(frame: pd.DataFrame, options: argparse.Namespace) -> None:
    """Take the trial's two genders for two populations, whose effects are then known."""
    draws, rows = argparse.Namespace(replications=options.draws, jobs=options.jobs), {}
    for y in ("opened_1h", "opened_24h"):
        risks = frame.groupby(["gender", "send"])[y].mean().unstack()
        effects = np.log(risks[1] / risks[0])
        bound = abs(effects[1] - effects[0])
        rows[y] = [bound, *repeat(partial(_resampled, frame, y, effects[1], bound), draws).mean(0)]
    columns = ["B", "own coverage", "bounded", "no bound", "bounded width over own"]
    show(f"Drink Less, {options.draws:,} draws", pd.DataFrame(rows, columns).T)


def main() -> None:
    """Read the files and report."""
    arguments = parser(__doc__, replications=5)
    arguments.add_argument("folder", type=Path)
    arguments.add_argument("--draws", type=int, default=2000, help="of Drink Less's participants")
    options = arguments.parse_args()
    drink_less(pd.read_csv(options.folder / "drinkless.csv"), options)
    stroop(sites := pd.read_csv(options.folder / "ml3_stroop.csv"), options)
    slopes(sites, options)
    babies(pd.read_csv(options.folder / "manybabies1.csv"))


if __name__ == "__main__":
    main()
