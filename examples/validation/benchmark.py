"""Time skmrt beside a plain clustered regression, and measure its memory.

    python examples/validation/benchmark.py [PART ...]

With no PART, all are run; --help lists them. It needs statsmodels, and shows pyfixest too if that
is installed. Every time runs from a data frame to standard errors. Contenders take turns, and the
median of each is reported.
"""

import argparse
import importlib.util
import os
import platform
import time
import tracemalloc
import warnings
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from _report import OWN, SHARED, TILTED
from sklearn.base import BaseEstimator, clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold

from skmrt import DCEE, DRWCLS, MCEE, PETWCLS, PWCLS, WCLS, ExternalEffect
from skmrt.datasets import make_distal_mrt, make_mrt
from skmrt.diagnostics import breakdown, describe_trial
from skmrt.exceptions import SkmrtWarning
from skmrt.planning import Plan, quadratic

MODELS = {
    "WCLS(pooled=True)": WCLS(**OWN, pooled=True),
    "PWCLS": PWCLS(**SHARED),
    "PWCLS, bounded": PWCLS(**SHARED, max_discrepancy=0.2),
    "DRWCLS": DRWCLS(**TILTED),
    "PETWCLS": PETWCLS(**TILTED),
}
BY_HAND = "y ~ x1 + x2 + x3 + centred + centred:x1"
SIZES = {16_000: 41, 1_600_000: 5}  # rows, and rounds of timing


def simulate(n_rows: int) -> pd.DataFrame:
    """Return the paper's two studies, with the weights that WCLS by hand needs."""
    frame = make_mrt(n_rows // 40, n_rows // 40, random_state=0).frame
    p = frame["a"].mean()
    weight = np.where(frame["a"] == 1, p / frame["p_h"], (1 - p) / (1 - frame["p_h"]))
    return frame.assign(centred=frame["a"] - p, weight=weight)


def fit(model: WCLS, frame: pd.DataFrame, **more: str) -> np.ndarray:
    """Fit one of skmrt's estimators."""
    return model.fit(frame, "y", "a", "study", groups="user_id", p_h="p_h", **more).stderr_


def baseline(frame: pd.DataFrame) -> pd.Series:
    """Fit WCLS by hand with statsmodels, which has no jackknife."""
    groups = frame["user_id"]
    if groups.dtype.kind != "i":
        groups = groups.factorize()[0]
    model = smf.wls(BY_HAND, frame, weights=frame["weight"])
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse


def with_pyfixest(kind: str, frame: pd.DataFrame) -> pd.Series:
    """Fit WCLS by hand with pyfixest; CRV3 is its jackknife."""
    import pyfixest

    return pyfixest.feols(BY_HAND, frame, weights="weight", vcov={kind: "user_id"}).se()


def race(tasks: Mapping[str, Callable[[], object]], rounds: int) -> pd.Series:
    """Return each task's median seconds, after one round of warming up."""
    seconds: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(rounds + 1):
        for name, task in tasks.items():
            start = time.perf_counter()
            task()
            seconds[name].append(time.perf_counter() - start)
    return pd.DataFrame(seconds).iloc[1:].median()


def contenders(frame: pd.DataFrame) -> dict[str, Callable[[], object]]:
    """Return the baseline and skmrt's estimators on one frame."""
    ours = {name: partial(fit, model, frame) for name, model in MODELS.items()}
    return {"statsmodels": partial(baseline, frame), **ours}


def peak_megabytes(task: Callable[[], object]) -> float:
    """Return the most memory that a task holds at once, beyond its input."""
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def speed() -> pd.DataFrame:
    """Time every contender on the paper's data."""
    columns = {}
    for n_rows, rounds in SIZES.items():
        tasks = contenders(frame := simulate(n_rows))
        if importlib.util.find_spec("pyfixest"):
            for kind in ["CRV1", "CRV3"] if n_rows < 100_000 else ["CRV1"]:
                tasks[f"pyfixest {kind}"] = partial(with_pyfixest, kind, frame)
        seconds = race(tasks, rounds)
        columns[f"{n_rows:,} rows", "ms"] = 1000 * seconds
        columns[f"{n_rows:,} rows", "÷ baseline"] = seconds / seconds["statsmodels"]
    return pd.concat(columns, axis=1)


def layouts() -> pd.DataFrame:
    """Time ÷ baseline for shuffled rows, string ids and participants of unequal length."""
    rng, columns = np.random.default_rng(0), {}
    for n_rows, rounds in SIZES.items():
        frame = simulate(n_rows)
        starts = (rng.random(n_rows) < 1 / 20) | (frame["study"].diff() != 0)
        unequal = frame.assign(user_id=starts.cumsum())
        named = "user " + unequal["user_id"].astype(str)
        variants = {
            "shuffled": frame.sample(frac=1, random_state=0),
            "string ids": frame.assign(user_id="user " + frame["user_id"].astype(str)),
            "unequal": unequal,
            "all three": unequal.assign(user_id=named).sample(frac=1, random_state=0),
        }
        for name, variant in variants.items():
            seconds = race(contenders(variant), rounds // 2 + 1)
            columns[f"{n_rows:,} rows", name] = seconds[list(MODELS)] / seconds["statsmodels"]
    return pd.concat(columns, axis=1)


def scaling() -> pd.DataFrame:
    """Time and peak memory as the rows grow."""
    rows = {}
    for n_rows, rounds in ((160_000, 15), (1_600_000, 5), (16_000_000, 1)):
        tasks = contenders(simulate(n_rows))
        tasks = {name: tasks[name] for name in (MODELS if n_rows < 1e7 else ["PWCLS"])}
        for name, seconds in race(tasks, rounds).items():
            rows[name, n_rows] = {"ms": 1000 * seconds, "MB": peak_megabytes(tasks[name])}
    table = pd.DataFrame(rows).T.sort_index()
    return table.join((table / table.groupby(level=0).shift()).add_suffix(" growth"))


def wide() -> pd.Series:
    """Time and peak memory for 50,000 participants of 4 rows, with 60 controls."""
    frame = make_mrt(25_000, 25_000, n_times=4, random_state=0).frame
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(frame), 57))).add_prefix("z")
    task = partial(fit, PWCLS("x1", "x1 + x2"), frame.join(noise))
    return pd.Series(
        {
            "seconds": race({"PWCLS": task}, 1).item(),
            "MB": peak_megabytes(task),
            "MB that every J_i would take": 50_000 * 64**2 * 8 / 1e6,
        }
    )


def options() -> pd.DataFrame:
    """Time and peak memory of P-WCLS with each option."""
    rows = {}
    for n_rows, rounds in ((160_000, 9), (1_600_000, 3)):
        frame = simulate(n_rows)
        pilot = ExternalEffect.from_estimator(
            WCLS("x1 + x2", controls="x3").fit(**make_mrt(400, 0, random_state=1).arguments),
            "pilot",
        )
        hidden = frame.assign(y=frame["y"].mask(np.random.default_rng(0).random(n_rows) < 0.2))
        weighted = frame.assign(weight=np.random.default_rng(1).uniform(0.5, 1.5, n_rows))
        model = partial(PWCLS, **SHARED)
        tasks = {
            "plain": partial(fit, model(), frame),
            "max_discrepancy": partial(fit, model(max_discrepancy=0.2), frame),
            "variance_model": partial(fit, model(variance_model="auto"), frame),
            "external_effects": partial(fit, model(external_effects=pilot), frame),
            "sample_weight": partial(fit, model(), weighted, sample_weight="weight"),
            "missing='weight'": partial(fit, model(missing="weight"), hidden),
            # Weights that follow the treatment bias the fit, so its checks refit and warn.
            "a fit that warns": partial(fit, model(), frame, sample_weight="weight"),
        }
        seconds = race(tasks, rounds)
        for name, task in tasks.items():
            ratio = seconds[name] / seconds["plain"]
            rows[n_rows, name] = {"s": seconds[name], "÷ plain": ratio, "MB": peak_megabytes(task)}
    return pd.DataFrame(rows).T


def _learn_alone(learner: BaseEstimator, frame: pd.DataFrame) -> None:
    """Make the fits and predictions that cross-fitting needs: five folds of two arms."""
    X, y, arms = frame[["x1", "x2", "x3"]], frame["y"], frame["a"].to_numpy()
    for train, test in GroupKFold(5).split(X, groups=frame["user_id"]):
        for arm in (0, 1):
            rows = train[arms[train] == arm]
            clone(learner).fit(X.iloc[rows], y.iloc[rows]).predict(X.iloc[test])


def learners() -> pd.DataFrame:
    """Seconds for P-WCLS with an outcome learner, beside that learner's own fits."""
    rows = {}
    for n_rows, rounds in ((16_000, 5), (160_000, 3)):
        frame = simulate(n_rows)
        for learner in (LinearRegression(), HistGradientBoostingRegressor(random_state=0)):
            tasks = {
                "learner alone": partial(_learn_alone, learner, frame),
                "in PWCLS": partial(fit, PWCLS(**SHARED, outcome_model=learner), frame),
            }
            rows[n_rows, type(learner).__name__] = race(tasks, rounds)
    table = pd.DataFrame(rows).T
    return table.assign(ratio=table["in PWCLS"] / table["learner alone"])


def _with_summaries(count: int) -> Callable[[], object]:
    owners = (make_mrt(40, 0, random_state=seed + 1).arguments for seed in range(count))
    fits = (WCLS("x1 + x2", controls="x3").fit(**rows) for rows in owners)
    effects = [ExternalEffect.from_estimator(own, f"study {j}") for j, own in enumerate(fits)]
    model = PWCLS(**SHARED, external_effects=effects, max_discrepancy=0.5)
    return partial(fit, model, make_mrt(40, 0, random_state=0).frame)


def _with_studies(count: int) -> Callable[[], object]:
    model = PWCLS(**SHARED, internal="internal", max_discrepancy=0.5)
    return partial(fit, model, make_mrt(40, [40] * (count - 1), random_state=0).frame)


def _with_controls(count: int) -> Callable[[], object]:
    frame = make_mrt(50, 0, n_times=100, random_state=0).frame
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(frame), count - 3)))
    return partial(fit, WCLS("x1"), frame.join(noise.add_prefix("z")))


def counts() -> pd.DataFrame:
    """Milliseconds as the studies, summaries and controls grow in number."""
    rows = {}
    for name, build, sizes in (
        ("6 and 60 studies, bounded", _with_studies, (6, 60)),
        ("5 and 50 summaries, bounded", _with_summaries, (5, 50)),
        ("200 and 1,000 controls", _with_controls, (200, 1000)),
    ):
        few, many = 1000 * race({str(size): build(size) for size in sizes}, 5)
        rows[name] = {"few": few, "many": many, "ratio": many / few}
    return pd.DataFrame(rows).T


def tools() -> pd.DataFrame:
    """Milliseconds and peak memory of the distal estimators and describe_trial, beside WCLS."""
    rows, common = {}, {"controls": "x + z + b0"}
    for n_rows, rounds in ((160_000, 9), (1_600_000, 3)):
        given = make_distal_mrt(n_rows // 20, random_state=0).arguments
        tasks = {
            "WCLS": partial(WCLS(**common).fit, **given | {"y": "m"}),
            "DCEE": partial(DCEE(**common).fit, **given),
            "MCEE": partial(MCEE(mediator="m", **common).fit, **given),
            "describe_trial": partial(describe_trial, **given, time="day", covariates="x + z"),
        }
        seconds = race(tasks, rounds)
        for name, task in tasks.items():
            ratio = seconds[name] / seconds["WCLS"]
            rows[n_rows, name] = {
                "ms": 1000 * seconds[name],
                "÷ WCLS": ratio,
                "MB": peak_megabytes(task),
            }
    return pd.DataFrame(rows).T


def bounds() -> pd.Series:
    """Milliseconds for a bounded fit of 16,000 rows, and for its breakdown."""
    model, frame = MODELS["PWCLS, bounded"], simulate(16_000)
    roles = {"y": "y", "A": "a", "study": "study", "groups": "user_id", "p_h": "p_h"}
    tasks = {
        "fit": partial(fit, model, frame),
        "breakdown": partial(breakdown, model, frame, **roles),
    }
    return 1000 * race(tasks, 11)


def plans() -> pd.Series:
    """Milliseconds for each call of a plan."""
    build = partial(Plan, 42, 5, effect=quadratic(0.1, 0, 29), availability=0.7, effect_sd=0.1)
    plan = build()
    pilot = ExternalEffect.from_estimator(
        WCLS("day").fit(**plan.make_data(40)(0).arguments), "pilot"
    )
    known = {"external": pilot, "means": {"day": 20.5}, "max_discrepancy": 0.03}
    tasks = {
        "Plan": build,
        "power": partial(plan.power, range(10, 200)),
        "sample_size": plan.sample_size,
        "width": partial(plan.width, 40, **known),
        "sample_size_for_width": partial(plan.sample_size_for_width, 0.08, **known),
    }
    return 1000 * race(tasks, 21)


def main() -> None:
    """Run the parts named on the command line, or all of them."""
    parts = {
        part.__name__: part
        for part in (speed, layouts, scaling, wide, options, learners, counts, tools, bounds, plans)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    chosen = parser.parse_args().parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    warnings.simplefilter("ignore", SkmrtWarning)  # the spline tilt is poor far out in the tails
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in chosen:
        print(f"\n{parts[name].__doc__}\n{parts[name]().round(2).to_string()}", flush=True)


if __name__ == "__main__":
    main()
