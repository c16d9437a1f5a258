"""A user's program, written against the names that the third release added."""

import sys

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.naive_bayes import GaussianNB
from sklearn.tree import DecisionTreeRegressor

import skmrt
from examples.validation._scenarios import awkward
from skmrt import DCEE, EMEE, MCEE, PEMEE, PWCLS, WCLS, ExternalEffect, MetaEstimator
from skmrt.datasets import make_distal_mrt, make_mrt
from skmrt.diagnostics import describe_trial, effect_size, overlap
from skmrt.planning import Plan, linear
from tests.release import program, second_program
from tests.release.program import trial
from tests.release.second_program import BOTH, rows_of

MODULES = second_program.MODULES
ARMS = {"p": {"none": 0.4, "walk": 0.3, "stand": 0.3}, "effect": {"walk": 0.15, "stand": 0.05}}


def distal():
    return dict(make_distal_mrt(40, n_times=10, random_state=0).arguments)


def quirky(y, **changes):
    roles = {"A": "a", "study": "study", "groups": "id", "p_h": "p", "availability": "free"}
    return {"X": awkward(0), "y": y, **roles, **changes}


def frozen_tree():
    """Return a learner of y from x1 and x3 that was trained on other people."""
    theirs = rows_of(0)["X"]
    tree = DecisionTreeRegressor(max_depth=2, random_state=0)
    return FrozenEstimator(tree.fit(theirs[["x1", "x3"]], theirs["y"]))


def analyses():
    """Return each analysis as an unfitted model and its data."""
    tree = DecisionTreeRegressor(max_depth=2, min_samples_leaf=30, random_state=0)
    ratios = ExternalEffect.from_table(
        {"Intercept": 1.3},
        conf_int={"Intercept": (1.1, 1.54)},
        scale="relative risk",
        name="paper",
        n_participants=40,
        n_rows=600,
    )
    members = [("own", WCLS("x1", controls="x3")), ("tree", PWCLS(**BOTH, outcome_model=tree))]
    mediated = {"controls": "x + z", "mediator": "m"}
    rare = {"controls": "w + race + place", "internal": 0}
    return {
        "DCEE, a rare level": (DCEE(**rare), quirky("final")),
        "a learner, a rare level": (WCLS(**rare, outcome_model=LinearRegression()), quirky("y")),
        "an infinite bound": (
            PEMEE("1", "home", controls="w", internal=0, max_discrepancy=np.inf),
            quirky("event"),
        ),
        "DCEE": (DCEE("z", controls="x + b0"), distal()),
        "DCEE, not cross-fitted": (DCEE(controls="x", cross_fit=False), distal()),
        "DCEE, a learner": (DCEE(controls="x + b0", outcome_model=tree), distal()),
        "MCEE": (MCEE(**mediated), distal()),
        "MCEE, learners": (
            MCEE(**mediated, outcome_model=Ridge(), mediator_model=GaussianNB()),
            distal(),
        ),
        "a sealed member": (MetaEstimator(members), trial()),
        "a frozen learner": (WCLS("x1", controls="x3", outcome_model=frozen_tree()), rows_of(1)),
        "a table of ratios": (
            PEMEE("1", "1", controls="x3", external_effects=ratios),
            rows_of(1, y="event"),
        ),
    }


def figures(model, data):
    """Return what a user reads off a fitted model."""
    return program.figures(model, data) | {"effect_table": model.effect_table()}


def plan_figures(plan):
    pair = ("walk", "stand")
    return [
        *plan.power([40, 60]),
        plan.sample_size(between=pair),
        plan.width(50, between=pair, outcome_sd=2),
    ]


def tools():
    """Return what the tools give that a user may store, and their figures."""
    own = rows_of(1)
    fits = {
        "Steps": WCLS("x1 + place", controls="x3", outcome_model=LinearRegression()).fit(**own),
        "Events": EMEE(controls="x3").fit(**own | {"y": "event"}),
    }
    broken = own["X"].assign(a=own["X"]["a"] * (own["X"]["user_id"] % 2))
    stored = {
        "report": skmrt.report(fits, labels={"x1": "Stress"}, digits=2),
        "description": describe_trial(**own | {"X": broken}, covariates="x1 + place"),
        "plan": Plan(28, 2, **ARMS, effect_sd=0.1),
    }
    varied = Plan(30, 5, effect=linear(0.1, 0.2), effect_sd=0.15)
    paper = ExternalEffect.from_table(
        {"Intercept": 0.1}, stderr={"Intercept": 0.03}, name="paper", n_participants=40, n_rows=4000
    )
    weighted = own | {"sample_weight": "step count"}
    through_zero = WCLS("0 + day", controls="w", internal=0)
    tilt = overlap(PWCLS(**BOTH), **trial(sample_weight="step count"))
    arms = make_mrt(60, 0, n_arms=3, random_state=0).arguments
    return stored, {
        "a term beside its square": WCLS("x1 + I(x1**2)").fit(**arms).wald_test("x1").statistic,
        "a table's width": Plan(30, p=0.2, effect=0.1).width(50, external=paper),
        "effect_size through zero": effect_size(through_zero, **quirky("y")),
        "effect_table, weighted": WCLS("x1", controls="x3").fit(**weighted).effect_table(),
        "overlap, weighted": tilt.weights,
        "report": stored["report"].table,
        "by_study": stored["description"].by_study,
        "by_participant": stored["description"].by_participant,
        "trial's balance": stored["description"].balance,
        "effect_size": effect_size(WCLS("place", controls="x3"), **own),
        "effect_table": fits["Steps"].effect_table({"x1": [0, 1]}),
        "plan": plan_figures(stored["plan"]),
        "varied plan": [varied.sample_size(), varied.width(30)],
        "planned arms": pd.Series(stored["plan"].make_data(3)(0).y),
        "make_distal_mrt": np.asarray(distal()["X"], dtype=float),
    }


if __name__ == "__main__":
    program.store(sys.modules[__name__], sys.argv[1])
