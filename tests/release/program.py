"""A user's program, written against the first release's public names.

`python -m tests.release.program FILE` runs it under whichever skmrt is on the path, and stores its
findings.
"""

import importlib
import inspect
import pickle
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import skmrt
from skmrt import AWCLS, DRWCLS, EMEE, ETWCLS, PEMEE, PETWCLS, PWCLS, WCLS, MetaEstimator
from skmrt.datasets import make_binary_mrt, make_mrt

TILT = "bs(x1, df=3, degree=2) * bs(x2, df=3, degree=2)"
MODULES = ["", ".datasets", ".diagnostics", ".exceptions", ".plotting", ".simulation"]


def trial(n_external=40, n_arms=2, **changes):
    df = make_mrt(30, n_external, n_times=15, n_arms=n_arms, random_state=1).frame
    rng = np.random.default_rng(2)
    df["place"] = rng.choice(["home", "other", "work"], len(df))
    df["smoker"] = rng.binomial(1, 0.4, len(df))
    df["step count"] = rng.gamma(2, size=len(df))
    df["event"] = rng.binomial(1, 0.3 + 0.1 * (df["a"] > 0) + 0.2 * (df["x2"] > 0))
    df["patchy"] = df["y"].mask(rng.random(len(df)) < 0.1)
    df["on"] = (df["a"] > 0) | (rng.random(len(df)) < 0.95)
    df["loud"] = df["y"] + rng.normal(0, 150, len(df)) * (df["study"] == 0)
    df["varied"] = df["y"] + df["a"] * rng.normal(0, 40, 100)[df["user_id"]]
    p_h = "p_h" if n_arms == 2 else {k: f"p_h_{k}" for k in range(n_arms)}
    return {
        "X": df,
        "y": "y",
        "A": "a",
        "study": "study",
        "groups": "user_id",
        "p_h": p_h,
    } | changes


def analyses():
    """Return each analysis as an unfitted model and its data."""
    own = {"moderators": "x1", "controls": "x3 + place"}
    both = own | {"shared_moderators": "x2"}
    three = both | {"internal": "internal"}
    logistic = make_pipeline(StandardScaler(), LogisticRegression())
    tree = DecisionTreeRegressor(max_depth=3, random_state=0)
    formulas = {
        "splines": "bs(x1, df=4) + poly(x2, 2)",
        "a natural spline": "0 + cr(x1, df=3)",
        "categories": "place*center(x1) + C(smoker)",
        "contrasts": "C(place, contr.sum) + scale(`step count`) + I(x1 > 0)",
        "expressions": "C(x1 > 0):np.log(Q('step count')) + place.map({'home': 'in', "
        "'work': 'in', 'other': 'out'})",
    }
    members = [("own", WCLS(**own)), ("pooled", PWCLS(**both)), ("dr", DRWCLS(**both))]
    return {
        **{name: (WCLS(text, controls="x3"), trial()) for name, text in formulas.items()},
        **{m.__name__: (m(**both), trial()) for m in (AWCLS, PWCLS, DRWCLS)},
        "WCLS": (WCLS(**own), trial(availability="on")),
        "pooled": (WCLS(**own, pooled=True, cov_type="sandwich", p_r=0.4), trial()),
        "dropped": (PWCLS(**both, missing="drop", controls_by_study=True), trial(y="patchy")),
        "a natural spline control": (PWCLS("x1", "x2", controls="cr(x3, df=4)"), trial()),
        "ETWCLS": (ETWCLS(**both, density_ratio_model=TILT), trial()),
        "PETWCLS": (PETWCLS(**both, density_ratio_model=logistic, weights="kronecker"), trial()),
        "links": (AWCLS("x1", "x2 + smoker", controls="x3", links={"smoker": "logit"}), trial()),
        "EMEE": (EMEE(**own, p_r="x1"), trial(y="event")),
        "PEMEE": (PEMEE(**both, propensity_model="x3"), trial(y="event", p_h=None)),
        "three arms": (PETWCLS(**both), trial(n_arms=3)),
        "three studies": (PWCLS(**three, propensity_model="x2"), trial([20, 20], p_h=None)),
        "three studies, equal": (ETWCLS(**three, weights="equal"), trial([20, 20])),
        "three studies, tilted": (PETWCLS(**three), trial([20, 20])),
        "learners": (DRWCLS(**both, outcome_model=tree, density_ratio_model=GaussianNB()), trial()),
        "stacked p_h": (
            PWCLS(**both, outcome_model=Ridge(), propensity_model=logistic),
            trial(p_h=None),
        ),
        "cross-fitted p_h": (PWCLS(**both, propensity_model=GaussianNB()), trial(p_h=None)),
        "MetaEstimator": (MetaEstimator(members), trial()),
    }


def figures(model, data):
    """Return what a user reads off a fitted model."""
    rows = data["X"].iloc[:40:3]
    first = np.eye(len(model.coef_))[:1]
    found = {
        "table": model.summary().table,
        "conf_int": model.conf_int(0.1),
        "contrast": model.contrast(first + 0.5),
        "wald": model.wald_test(np.eye(len(model.coef_))).pvalue,
        "predict": model.predict(rows),
        "band": model.predict_interval(rows, simultaneous=True),
        "score": model.score(**data),
        "influence_": model.influence_,
    }
    for name in ("cov_", "df_", "shared_coef_", "gamma_", "folds_"):
        if hasattr(model, name):
            found[name] = getattr(model, name)
    for name, component in getattr(model, "components_", {}).items():
        found[f"component {name}"] = component.conf_int()
        found[f"weight {name}"] = model.weights_[name]
    return found


def tools():
    """Return the reports of the tools, and their figures."""
    data, model = trial(), PETWCLS("x1", "x2", controls="x3")
    own, pooled = WCLS("x1", controls="x3").fit(**data), clone(model).fit(**data)
    reports = {
        "test": skmrt.diagnostics.shared_effects_test(model, **data),
        "overlap": skmrt.diagnostics.overlap(model, **data),
        "sensitivity": skmrt.diagnostics.sensitivity(model, **data, shifts=[-20, 20]),
        "summary": pooled.summary(),
    }
    simulated = skmrt.simulation.evaluate(
        {"own": WCLS("x1")}, partial(make_mrt, 10, 10), 3, random_state=0, progress=False
    )
    return reports, {
        "test": reports["test"].table,
        "differences": reports["test"].differences,
        "balance": reports["overlap"].balance[["before", "after"]],
        "weights": reports["overlap"].weights,
        "sensitivity": reports["sensitivity"].table,
        "residuals": skmrt.diagnostics.residuals(model, **data),
        "compare": skmrt.compare({"own": own, "pooled": pooled}),
        "from_fitted": MetaEstimator.from_fitted({"own": own, "pooled": pooled}).conf_int(),
        "evaluate": simulated.drop(columns="n_warned"),
        "make_mrt": make_mrt(3, [2, 2], n_arms=3, random_state=0).frame,
        "make_binary_mrt": make_binary_mrt(3, 3, random_state=0).frame,
        "make_binary_mrt, counts": make_binary_mrt(3, 3, outcome="count", random_state=0).frame,
        "plot_effect": skmrt.plotting.plot_effect(pooled).lines[0].get_xydata(),
    }


def signatures(modules=MODULES):
    """Return (name, kind, default) for each argument of each public function and method."""
    public = {}
    for module in (importlib.import_module("skmrt" + suffix) for suffix in modules):
        for name in module.__all__:
            public[label := f"{module.__name__}.{name}"] = value = getattr(module, name)
            for attribute in dir(value) if inspect.isclass(value) else ():
                method = getattr(value, attribute, None)
                if attribute[0] != "_" and getattr(method, "__module__", "").startswith("skmrt"):
                    public[f"{label}.{attribute}"] = method

    def arguments(value):
        if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
            return []
        parameters = inspect.signature(value).parameters.values()
        return [(p.name, p.kind.name, repr(p.default)) for p in parameters]

    return {name: arguments(value) for name, value in public.items()}


def store(program, path):
    """Run a program, and write down what it found and what it pickled."""
    warnings.simplefilter("ignore")
    fits, crashed = {}, []
    for name, (model, data) in program.analyses().items():
        try:
            fits[name] = model.fit(**data), data
        except TypeError:
            crashed.append(name)
    reports, tool_figures = program.tools()
    pd.to_pickle(
        {
            "file": skmrt.__file__,
            "crashed": crashed,
            "figures": {name: program.figures(*fit) for name, fit in fits.items()},
            "pickles": {name: pickle.dumps(model) for name, (model, _) in fits.items()},
            "parameters": {name: list(model.get_params()) for name, (model, _) in fits.items()},
            "unfitted": {name: pickle.dumps(m) for name, (m, _) in program.analyses().items()},
            "reports": {name: pickle.dumps(report) for name, report in reports.items()},
            "tools": tool_figures,
            "signatures": signatures(program.MODULES),
        },
        path,
    )


if __name__ == "__main__":
    store(sys.modules[__name__], sys.argv[1])
