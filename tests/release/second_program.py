"""A user's program, written against the names that the second release added."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeRegressor

import skmrt
from skmrt import DRWCLS, EMEE, PEMEE, PWCLS, WCLS, ExternalEffect
from skmrt.model_selection import ParticipantKFold
from skmrt.planning import Plan, linear, quadratic
from skmrt.preprocessing import window
from tests.release import program
from tests.release.program import trial

MODULES = [*program.MODULES, ".model_selection", ".planning", ".preprocessing"]
BOTH = {"moderators": "x1", "shared_moderators": "x2", "controls": "x3 + place"}


def rows_of(study, **changes):
    data = trial(**changes)
    return data | {"X": data["X"][data["X"]["study"] == study], "study": None}


def summary(method=WCLS, name="pilot", **changes):
    fit = method("x1 + x2", controls="x3").fit(**rows_of(0, **changes))
    return ExternalEffect.from_estimator(fit, name)


def table(y="y", **spread):
    file = summary(y=y)
    return ExternalEffect.from_table(
        file.coef, name="paper", n_participants=40, n_rows=600, **spread or {"cov": file.cov}
    )


def analyses():
    """Return each analysis as an unfitted model and its data."""
    tree = DecisionTreeRegressor(max_depth=2, min_samples_leaf=50, random_state=0)
    errors = table(stderr=summary().stderr, correlation="internal")
    bounds = {"external1": 1, "external2": np.inf}
    return {
        "a bound": (PWCLS(**BOTH, max_discrepancy=2), trial()),
        "bounds by study": (
            PWCLS(**BOTH, internal="internal", max_discrepancy=bounds),
            trial([20, 20]),
        ),
        "a bound, three arms": (PWCLS(**BOTH, max_discrepancy=2), trial(n_arms=3)),
        "a noisier study": (PWCLS(**BOTH, max_discrepancy=2), trial(y="loud")),
        "a noisier study's file": (
            PWCLS(**BOTH, external_effects=summary(y="loud"), max_discrepancy=2),
            rows_of(1, y="loud"),
        ),
        "a bounded risk": (PEMEE(**BOTH, max_discrepancy=0.1), trial(y="event")),
        "variance model": (PWCLS(**BOTH, variance_model="auto"), trial()),
        "variance formula": (DRWCLS(**BOTH, variance_model="x2"), trial()),
        "variance learner": (PWCLS(**BOTH, variance_model=tree), trial()),
        "a file": (PWCLS(**BOTH, external_effects=summary()), rows_of(1)),
        "a bounded file": (
            PWCLS(**BOTH, external_effects=[summary()], max_discrepancy=2),
            rows_of(1),
        ),
        "a risk's file": (
            PEMEE(**BOTH, external_effects=summary(EMEE, y="event")),
            rows_of(1, y="event"),
        ),
        "a table": (PWCLS(**BOTH, external_effects=table()), rows_of(1)),
        "a bounded table": (PWCLS(**BOTH, external_effects=table(), max_discrepancy=8), rows_of(1)),
        "a table of varied people": (
            PWCLS(**BOTH, external_effects=table("varied"), max_discrepancy=8),
            rows_of(1),
        ),
        "standard errors": (PWCLS(**BOTH, external_effects=errors), rows_of(1)),
        "weights": (PWCLS(**BOTH), trial(sample_weight="step count")),
        "missing": (WCLS("x1", controls="x3", missing="weight"), rows_of(1, y="patchy")),
        "missing, pooled": (PWCLS(**BOTH, missing="weight"), trial(y="patchy")),
        "missing, by formula": (
            PWCLS(**BOTH, missing="weight", missingness_model="x1"),
            trial(y="patchy"),
        ),
        "risks of three arms": (EMEE("x1", controls="x3"), trial(n_arms=3, y="event")),
        "an offset": (EMEE(controls="x3 + offset(log(`step count`))"), trial(y="event")),
        "R's functions": (
            WCLS(
                "ns(x1, df=2) + relevel(factor(place), ref='work')",
                controls="ifelse(x2 > 0, x3, 0)",
            ),
            trial(),
        ),
        "a joint condition": (WCLS("I(x1 > 0 & smoker)", controls="x3"), trial()),
        "unsorted knots": (WCLS("bs(x1, knots=c(0.5, -0.5))", controls="x3"), trial()),
        "cut": (WCLS("cut(x1, c(-9, 0, 1, 9), labels=FALSE)", controls="x3"), trial()),
    }


def figures(model, data):
    """Return what a user reads off a fitted model."""
    found = program.figures(model, data)
    if model.missing == "weight":  # its score was corrected; tests/estimators checks today's
        del found["score"]
    found["one-sided"] = model.summary(alternative="greater").table.replace(np.inf, 0)
    for name in ("borrowing_", "max_bias_"):
        if hasattr(model, name):
            found[name] = getattr(model, name)
    return found


def borderline_breakdown():
    """Return the breakdown value of an effect that the internal study alone just misses."""
    data = dict(Plan(20, effect=0.3).make_data(30)(0).arguments)
    data["study"] = np.where(np.asarray(data["groups"]) < 12, "ours", "theirs")
    common = {"controls": "day", "internal": "ours"}
    alpha = 0.99 * WCLS(**common).fit(**data).summary().table["pvalue"].item()
    model = PWCLS("1", "1", **common)
    return skmrt.diagnostics.breakdown(model, **data, alpha=alpha, bounds=[0]).values


def tools():
    """Return what the tools give that a user may store, and their figures."""
    data, own = trial(), rows_of(1)
    frame = own["X"].assign(time=own["X"].groupby("user_id").cumcount())
    roles = {"y": "event", "A": "a", "groups": "user_id", "p_h": "p_h", "time": "time"}
    noises = np.random.default_rng(0).normal(size=(3, len(frame)))
    fits = [WCLS("x1", controls="x3").fit(**own | {"y": frame["y"] + noise}) for noise in noises]
    plan = Plan(42, 5, p=0.4, availability=0.7, n_controls=3, effect=quadratic(0.1, 0, 29))
    risks = Plan(30, p=0.6, risk=linear(0.3, 0.4), effect=0.18)
    earlier = WCLS("day").fit(**plan.make_data(20)(0).arguments)
    known = {"external": ExternalEffect.from_estimator(earlier, "pilot"), "means": {"day": 20}}
    stored = {
        "imputations": skmrt.pool_imputations(fits),
        "breakdown": skmrt.diagnostics.breakdown(PWCLS(**BOTH), **data | {"y": "loud"}),
        "plan": plan,
        "summary": summary(),
        "table": table(),
    }
    with TemporaryDirectory() as folder:
        stored["summary"].save(path := Path(folder, "pilot.json"))
        stored["file"] = path.read_text()
    folds = ParticipantKFold(3, study="study").split(data["X"], groups=data["X"]["user_id"])
    holed = frame.assign(event=frame["event"].mask(frame["patchy"].isna()))
    return stored, {
        "imputations": stored["imputations"].summary().table,
        "breakdown": stored["breakdown"].table,
        "a borderline breakdown": borderline_breakdown(),
        "window": window(frame, **roles, length=3, combine="any", per_decision=True),
        "window of sums": window(holed, **roles, length=2, combine="sum"),
        "window with gaps": window(holed, **roles, length=2, combine="any"),
        "power": [*plan.power([20, 32]), risks.power(40)],
        "sample_size": [plan.sample_size(), risks.sample_size(), plan.sample_size_for_width(0.1)],
        "width": [plan.width(30), risks.width(30), plan.width(30, **known)],
        "bounded width": plan.width(30, **known, max_discrepancy=0.03),
        "make_data": pd.DataFrame({name: plan.make_data(3)(0)[name] for name in ("y", "A")}),
        "folds": np.concatenate([test for _, test in folds]),
        "controls": fits[0].control_table(),
        "a margin": EMEE(controls="x3").fit(**own | {"y": "event"}).contrast("Intercept = -0.1"),
    }


if __name__ == "__main__":
    program.store(sys.modules[__name__], sys.argv[1])
