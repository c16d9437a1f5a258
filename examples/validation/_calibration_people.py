"""The parts of calibration.py in which few participants carry an estimate."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import _scenarios as designs
import numpy as np
import pandas as pd
from _calibration_promise import COMMON, as_table, bounded
from _report import repeat, show
from _scenarios import Data, arguments
from sklearn import clone

from skmrt import DCEE, EMEE, PEMEE, PETWCLS, WCLS, ExternalEffect

Scenario = Callable[[int], Data]


def _warned(fit: Any, words: str) -> bool:
    return any(words in warning for warning in fit.warnings_)


def _both_rules(model: Any, scenario: Scenario, term: str, seed: int) -> list[float]:
    """Tell whether a true null about a term stands, under each rule for the degrees of freedom."""
    given = arguments(scenario(seed))
    standard, effective = (
        clone(model).set_params(df_method=rule).fit(**given) for rule in ("standard", "effective")
    )
    stands = [100 * (fit.wald_test(term).pvalue > 0.05) for fit in (standard, effective)]
    widths = [np.ptp(fit.conf_int().iloc[-1]) for fit in (standard, effective)]
    warned = 100 * _warned(standard, "rests on about")
    return [standard.effective_participants_[-1], *stands, widths[1] / widths[0], warned]


def people(options: argparse.Namespace) -> None:
    """Test a trait that has a small level, and no effect."""
    own, level = WCLS("group", **COMMON), designs.rare_level
    cases: dict[str, tuple[Any, Scenario, str]] = {
        f"WCLS, {few} of 30": (own, partial(level, sizes=(30 - few, few)), "group")
        for few in (15, 10, 6, 4, 3, 2)
    }
    cases |= {
        "WCLS, 4 of 30, twice as noisy": (own, partial(level, sizes=(26, 4), noise=2), "group"),
        "joint, 40, 10, 4, 3, 3": (own, partial(level, sizes=(40, 10, 4, 3, 3)), "group"),
        "joint, 10, 10, 10": (own, partial(level, sizes=(10, 10, 10)), "group"),
        "EMEE, 3 of 30": (EMEE("group", **COMMON), designs.rare_level_of_events, "group"),
        "three arms, joint, 3 of 30": (own, designs.rare_level_in_three_arms, "group"),
        "DCEE, 4 of 30": (DCEE("group", **COMMON), designs.rare_level_at_the_end, "group"),
        "PET, 3 of 30 and 4 of 40": (
            PETWCLS("group", "group + x", **COMMON),
            partial(level, outside=(36, 4)),
            "group",
        ),
    }
    for few in (0, 2, 40):
        scenario = partial(level, outside=(80 - few, few))
        cases[f"B = 0.05, 3 inside, {few} outside"] = (
            bounded("group", "group", 0.05),
            scenario,
            "group",
        )
    rows = {
        name: repeat(partial(_both_rules, *case), options).mean(0) for name, case in cases.items()
    }
    columns = ["n*", "standard", "effective", "width ratio", "warned"]
    show("Few people: % coverage under each rule", pd.DataFrame(rows, columns).T)


def _covers(fit: Any, truth: Any) -> Any:
    limits = fit.conf_int()
    return 100 * ((limits["lower"] <= truth) & (truth <= limits["upper"])).to_numpy()


def _heavy(model: Any, seed: int) -> list[float]:
    data = designs.heavy_users(seed, shift=-0.05)
    given, X = arguments(data), data["X"]
    standard = clone(model).fit(**given)
    effective = clone(model).set_params(df_method="effective").fit(**given)
    weight = 1 / X.groupby(["study", "id"])["y"].transform("size")
    over_people = clone(model).fit(**given, sample_weight=weight)
    covers = [*_covers(standard, data["coef"]), *_covers(effective, data["coef"])]
    warned = [100 * _warned(fit, "supply most") for fit in (standard, over_people)]
    return [*covers, warned[0], *_covers(over_people, 0.2), warned[1]]


def heavy(options: argparse.Namespace) -> None:
    """Let a few people supply most rows and respond more. The other study is lower by 0.05."""
    models = {"WCLS": WCLS(**COMMON), "PWCLS, B = 0.05": bounded("1", "1", 0.05)}
    rows = {name: repeat(partial(_heavy, model), options).mean(0) for name, model in models.items()}
    columns = ["coverage", "effective", "warned", "over people", "warned then"]
    show("Heavy users", pd.DataFrame(rows, columns).T)


def _slopes(model: Any, scenario: Scenario, source: str, seed: int) -> list[float]:
    data = scenario(seed)
    given, theirs = arguments(data), data["X"]["study"] > 0
    own = (EMEE if isinstance(model, PEMEE) else WCLS)("x", **COMMON)
    model = clone(model)
    if source != "rows":
        pilot = clone(own).set_params(internal=1).fit(**given)
        effect = ExternalEffect.from_estimator(pilot, "pilot")
        if source == "table":
            effect = as_table(effect)
        model.set_params(external_effects=effect)
        given |= {"X": data["X"][~theirs]}
    widths = [np.ptp(fit.fit(**given).conf_int().to_numpy(), axis=1) for fit in (model, own)]
    ratios, covers = widths[0] / widths[1], _covers(model, data["coef"])
    return [*ratios[-2:], *covers[-2:], 100 * _warned(model, "lost precision")]


def slopes(options: argparse.Namespace) -> None:
    """Borrow a slope where effects vary between people, with B = 0.1."""
    model, plain = bounded("x", "x", 0.1), designs.long_and_varied
    off = partial(plain, slope=0.1)
    risk = PEMEE("x", "x", **COMMON, max_discrepancy=0.1)
    cases = {
        "rows": (model, plain, "rows"),
        "rows, slope off by B": (model, off, "rows"),
        "file, off by B": (model, off, "file"),
        "table, off by B": (model, off, "table"),
        "two studies, off by B": (model, partial(off, n_external=2), "rows"),
        "three arms, off by B": (model, designs.varied_in_three_arms, "rows"),
        "relative risk, off by B": (risk, designs.varied_risks, "rows"),
    }
    rows = {name: repeat(partial(_slopes, *case), options).mean(0) for name, case in cases.items()}
    columns = ["intercept's width", "slope's", "intercept's coverage", "slope's", "warned"]
    show("Width over the trial's own, and coverage", pd.DataFrame(rows, columns).T)


def _narrowed(days: int, seed: int) -> list[float]:
    data, model = designs.fading_curve(seed, days=(14, days)), bounded("1", "ns(day, df=3)", 0.03)
    given, found = arguments(data), []
    own = np.ptp(WCLS(**COMMON).fit(**given).conf_int().iloc[0])
    for X in (data["X"], data["X"].query("day < 14")):
        fit = clone(model).fit(**given | {"X": X})
        width = np.ptp(fit.conf_int().iloc[0]) / own
        found += [*_covers(fit, data["coef"]), width, 100 * _warned(fit, "Keep only the external")]
    return found


def ranges(options: argparse.Namespace) -> None:
    """Borrow for 14 days from a far longer trial, with all of its rows or those days alone."""
    rows = {days: repeat(partial(_narrowed, days), options).mean(0) for days in (84, 180)}
    columns = pd.MultiIndex.from_product(
        [["all rows", "narrowed"], ["coverage", "width", "warned"]]
    )
    show("A spline in the day, by the other trial's length", pd.DataFrame(rows, columns).T)
