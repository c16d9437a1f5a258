"""The part of calibration.py that runs trials as they were planned."""

import argparse
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from _calibration_promise import as_table
from _report import repeat, show

from skmrt import EMEE, PEMEE, PWCLS, WCLS, ExternalEffect
from skmrt.exceptions import PlanWarning
from skmrt.planning import Plan, linear, quadratic

CURVE = Plan(42, 5, p=0.4, effect=quadratic(0.1, 0, 29), availability=0.7)
SHARES = {"none": 0.4, "walk": 0.3, "stand": 0.3}
ARMS = Plan(30, 3, effect={"walk": linear(0.15, 0.2), "stand": 0.05}, p=SHARES, availability=0.8)
PLANS = {
    "constant": Plan(30, effect=0.15),
    "linear": Plan(60, 3, p=0.6, effect=linear(0.08, 0.14), availability=linear(0.6, 0.9)),
    "quadratic": CURVE,
    "binary, constant": Plan(30, p=0.6, effect=np.log(1.2), risk=0.3),
    "binary, linear": Plan(30, 2, effect=linear(0.2, 0.3), risk=linear(0.2, 0.3), availability=0.8),
    "binary, quadratic": Plan(28, 3, p=0.4, effect=quadratic(0.15, 0, 20), risk=0.35),
    "constant, effect_sd=0.2": Plan(30, effect=0.15, effect_sd=0.2),
    "quadratic, effect_sd=0.15": replace(CURVE, effect_sd=0.15),
    "three arms": ARMS,
    "three arms, effect_sd=0.15": replace(ARMS, effect_sd=0.15),
}


class Sequel(NamedTuple):
    """A trial that borrows from one earlier result, which is the same in all of its repeats."""

    plan: Plan
    n: int
    bound: float | None
    earlier: Plan
    n_earlier: int
    shared: str = "day"
    as_table: bool = False
    sd: float = 1


SHORT = Plan(20, effect=0.15)
RISKY = Plan(20, p=0.6, effect=0.2, risk=0.3)
FADING = Plan(14, 2, effect=linear(0.12, 0.2), availability=linear(0.7, 0.95))
SEQUELS = {
    "file": Sequel(SHORT, 40, 0.08, replace(SHORT, effect=0.2), 80),
    "file, no bound": Sequel(SHORT, 30, None, SHORT, 30),
    "table, sd 3": Sequel(replace(SHORT, p=0.4), 40, 0.2, SHORT, 100, as_table=True, sd=3),
    "effect_sd=0.25": Sequel(replace(SHORT, effect_sd=0.25), 50, 0.08, SHORT, 100, "1"),
    "fading": Sequel(FADING, 50, 0.1, FADING, 100),
    "relative risk": Sequel(RISKY, 40, 0.1, RISKY, 100, "1"),
    "relative risk, table": Sequel(RISKY, 30, 0.15, RISKY, 100, as_table=True),
    # A plan takes the slopes, and the moderators' spread, from the earlier trial. Here the days
    # spread half as far, and the trial with no effect has no slope.
    "fading, twice as long before": Sequel(
        FADING, 50, 0.1, Plan(28, effect=linear(0.12, 0.2)), 100
    ),
}


def _detects(plan: Plan, n: int, pair: tuple[str, str] | None, seed: int) -> bool:
    """Run the planned test."""
    data = plan.make_data(n)(seed)
    method = WCLS if plan.risk is None else EMEE
    model = method(data.moderators, controls=data.controls, reference=data.reference)
    rows = np.eye(len(data.coef))
    if pair:  # the two arms that are not the reference
        rows = np.kron([1, -1], np.eye(len(data.coef) // 2))
    return model.fit(**data.arguments).wald_test(rows).pvalue < 0.05


def _widths(plan: Plan, bounds: list[float | None], seed: int) -> list[Any]:
    """Return the planned and the found width, for 30 participants who borrow from 100."""
    own, pooled = (WCLS, PWCLS) if plan.risk is None else (EMEE, PEMEE)
    earlier, data = plan.make_data(100)([seed, 1]), plan.make_data(30)(seed)
    effect = ExternalEffect.from_estimator(own("day").fit(**earlier.arguments), "earlier")
    known = {
        "external": effect,
        "means": {"day": (plan.days - 1) / 2},
        "outcome_sd": None if plan.risk else 1,
    }
    fits = [
        pooled("1", "day", external_effects=effect, max_discrepancy=b).fit(**data.arguments)
        for b in bounds
    ]
    return [
        [plan.width(30, max_discrepancy=b, **known) for b in bounds],
        [np.ptp(fit.conf_int().to_numpy()) for fit in fits],
    ]


def _earlier_result(sequel: Sequel) -> ExternalEffect:
    data = sequel.earlier.make_data(sequel.n_earlier)(0)
    method = WCLS if sequel.plan.risk is None else EMEE
    fit = method(sequel.shared).fit(**data.arguments | {"y": sequel.sd * data.y})
    file = ExternalEffect.from_estimator(fit, "earlier")
    return as_table(file) if sequel.as_table else file


def _excludes_zero(sequel: Sequel, truth: Plan, earlier: ExternalEffect, seed: int) -> bool:
    data = truth.make_data(sequel.n)(seed)
    method = PWCLS if truth.risk is None else PEMEE
    model = method("1", sequel.shared, external_effects=earlier, max_discrepancy=sequel.bound)
    lower, upper = model.fit(**data.arguments | {"y": sequel.sd * data.y}).conf_int().iloc[0]
    return lower > 0 or upper < 0


def sequels(options: argparse.Namespace) -> None:
    """Check power and false positives given an earlier result, on twice the replications."""
    rows = {}
    for name, sequel in SEQUELS.items():
        plan, earlier = sequel.plan, _earlier_result(sequel)
        day = np.average(np.arange(plan.days), weights=plan._schedule.availability.sum(axis=1))
        known = {
            "external": earlier,
            "max_discrepancy": sequel.bound,
            "outcome_sd": None if plan.risk else sequel.sd,
            "means": {"day": day} if sequel.shared == "day" else None,
        }
        null = replace(plan, effect=1e-12)  # a plan refuses exactly 0
        rows[name] = [
            100 * rate
            for truth, planned in ((plan, plan.power), (null, plan.false_positive_rate))
            for rate in (
                planned(sequel.n, **known),
                repeat(partial(_excludes_zero, sequel, truth, earlier), options, 2).mean(),
            )
        ]
    columns = pd.MultiIndex.from_product([["power", "false positives"], ["planned", "found"]])
    show("Given an earlier result, %", pd.DataFrame(rows, columns).T)


def plans(options: argparse.Namespace) -> None:
    """Check planned powers and widths, on twice the replications."""
    cases: dict[str, Any] = {name: (plan, None) for name, plan in PLANS.items()}
    cases["walk against stand"] = (ARMS, ("walk", "stand"))
    rows = {}
    for name, (plan, pair) in cases.items():
        # make_data shifts a person's effects alike in every arm, as the plan assumes.
        with warnings.catch_warnings(action="ignore", category=PlanWarning):
            n = plan.sample_size(between=pair)
            planned = plan.power(n, between=pair)
        found = partial(_detects, plan, n, pair)
        rows[name] = [n, 100 * planned, 100 * repeat(found, options, 2).mean()]
    show("Power, %", pd.DataFrame(rows, ["participants", "planned", "found"]).T)
    for name in ("constant", "constant, effect_sd=0.2", "binary, constant"):
        chosen = [None, 0.03, 0.1]
        means = repeat(partial(_widths, PLANS[name], chosen), options, 2).mean(axis=0)
        show(
            f"Mean width by bound: {name}",
            pd.DataFrame(means, ["planned", "found"], list(map(str, chosen))),
        )
