"""Everything public that gives a number: the models, the tools, and what is read off each."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import skmrt
from skmrt import (
    AWCLS,
    DCEE,
    DRWCLS,
    EMEE,
    ETWCLS,
    MCEE,
    PEMEE,
    PETWCLS,
    PWCLS,
    WCLS,
    ExternalEffect,
    MetaEstimator,
    diagnostics,
    plotting,
)
from skmrt.model_selection import ParticipantKFold
from skmrt.planning import Plan
from skmrt.preprocessing import RawColumns, window
from skmrt.simulation import evaluate
from tests.laws.case import IMPUTED, PLAIN, original

ARMS = ("none", "stand", "walk")
GRID = PLAIN.X.iloc[:60:7]  # where effects are predicted


class LinearProbability(ClassifierMixin, BaseEstimator):
    """A classifier that keeps every law itself, exactly: it has no penalty and no iteration."""

    def fit(self, X, y, sample_weight=None):
        self.classes_ = np.unique(y)
        indicators = np.asarray(y)[:, None] == self.classes_
        self.linear_ = LinearRegression().fit(np.asarray(X), indicators, sample_weight)
        return self

    def predict_proba(self, X):
        chances = self.linear_.predict(np.asarray(X)).clip(0.1, 0.9)
        return chances / chances.sum(axis=1, keepdims=True)


LINEAR, CHANCES = LinearRegression(), LinearProbability()
RAW = make_pipeline(
    RawColumns(["site", "sensor"]),
    make_column_transformer(
        (OneHotEncoder(drop="first"), ["site"]), (SimpleImputer(strategy="constant"), ["sensor"])
    ),
    LinearRegression(),
)


@dataclass(frozen=True, eq=False)
class Model:
    """An analysis, apart from what a case decides."""

    method: type
    options: dict = field(default_factory=dict)
    y: str = "y"
    n_arms: int = 2
    knows_p_h: bool = True
    moderators: str | None = None  # in place of the case's; {} stands for its day
    bound: float | None = None
    summary: str | None = None  # the other study comes as a "file" or as a "table"

    @property
    def has_units(self):
        return self.y != "event"

    @property
    def can_leave_out_a_study(self):
        uses_one = self.method in (WCLS, EMEE, DCEE, MCEE) and not self.options.get("pooled")
        return uses_one or self.bound is not None

    @property
    def has_learners(self):
        return any(hasattr(value, "fit") for value in self.options.values())

    @property
    def has_logistic_controls(self):
        """Whether a logistic regression has the controls, which a rare level then separates."""
        is_learned = hasattr(self.options.get("propensity_model"), "fit")
        return is_learned or self.method is MCEE or self.options.get("missing") == "weight"

    def moderators_in(self, case):
        return case.moderators if self.moderators is None else self.moderators.format(case.day)

    def arguments(self, case):
        X = case.X if case.unused is None else pd.concat([case.X, case.unused])
        p_h = "p" if self.n_arms == 2 else {case.name(arm): f"p_{arm}" for arm in ARMS}
        return {
            "X": case.of_study("ours").X if self.summary else X,
            "y": self.y,
            "A": "two_arms" if self.n_arms == 2 else "three_arms",
            "study": "study",
            "groups": "id",
            "p_h": p_h if self.knows_p_h else None,
            "availability": "free",
            "sample_weight": case.sample_weight,
        }

    def estimator(self, case):
        if self.method is MetaEstimator:
            methods = {"own": WCLS, "pooled": PWCLS}
            members = [(n, replace(self, method=m).estimator(case)) for n, m in methods.items()]
            return MetaEstimator(members)
        given = {
            "moderators": self.moderators_in(case),
            "shared_moderators": f"{self.moderators_in(case)} + x",
            "controls": case.controls,
            "internal": case.name("ours"),
            "reference": case.name("none"),
            "missing": case.missing,
            "cv": case.cv,
        }
        if self.bound is not None:
            bound = self.bound * (case.unit if self.has_units else 1)
            with_unused = {"theirs": bound, "unused": np.inf}
            given["max_discrepancy"] = bound if case.unused is None else with_unused
        if self.summary:
            given["external_effects"] = [self.summarise(case, case.name("theirs"), case.X)]
            if case.unused is not None:
                given["external_effects"].append(self.summarise(case, "unused", case.unused))
        taken = {n: given[n] for n in inspect.signature(self.method).parameters if n in given}
        return self.method(**taken | self.options)

    def summarise(self, case, name, X):
        """Return a study's effect given S, as its owners would send or publish it."""
        shared = f"{self.moderators_in(case)} + x"
        method = WCLS if self.has_units else EMEE
        own = Model(method, {"internal": name}, self.y, self.n_arms, moderators=shared)
        theirs = replace(case, X=X[X["study"] == name], unused=None)
        file = ExternalEffect.from_estimator(fitted(own, theirs), name)
        if self.summary == "file":
            return file
        sizes = {"n_participants": file.n_participants, "n_rows": 400}
        return ExternalEffect.from_table(file.coef, cov=file.cov, name=name, **sizes)


EFFECTIVE = {"df_method": "effective"}
LEARNER = {"outcome_model": LINEAR}
MEDIATED = {"mediator": "m"}
MODELS = {
    "WCLS": Model(WCLS, EFFECTIVE),
    "WCLS through the origin": Model(WCLS, moderators="0 + day"),
    "WCLS, pooled, with gaps": Model(WCLS, {"pooled": True, "missing": "weight"}, "patchy"),
    "WCLS, learner, three arms": Model(WCLS, LEARNER, n_arms=3),
    "PWCLS, raw learner": Model(PWCLS, {"outcome_model": RAW}, moderators="{}"),
    "EMEE, three arms": Model(EMEE, EFFECTIVE, "event", n_arms=3, moderators="{}"),
    "PWCLS, estimated p_h": Model(PWCLS, {"propensity_model": "home"}, knows_p_h=False),
    "PWCLS, variance model": Model(PWCLS, {"variance_model": "x", "controls_by_study": True}),
    "PWCLS, bound": Model(PWCLS, moderators="1", bound=0.1),
    "PWCLS, bound, three arms": Model(
        PWCLS, EFFECTIVE | {"variance_model": "x"}, n_arms=3, bound=0.1
    ),
    "PWCLS, file": Model(PWCLS, EFFECTIVE, moderators="{}", summary="file"),
    "PWCLS, table, bound": Model(PWCLS, moderators="1", bound=0.1, summary="table"),
    "PEMEE, bound": Model(PEMEE, y="event", moderators="1", bound=0.1),
    "PEMEE, file, bound": Model(PEMEE, y="event", moderators="1", bound=0.1, summary="file"),
    "AWCLS": Model(AWCLS, EFFECTIVE),
    "ETWCLS": Model(ETWCLS),
    "DRWCLS, learners": Model(
        DRWCLS,
        LEARNER | {"density_ratio_model": CHANCES, "propensity_model": CHANCES},
        knows_p_h=False,
    ),
    "PETWCLS, three arms": Model(PETWCLS, EFFECTIVE, n_arms=3, moderators="{}"),
    "MetaEstimator": Model(MetaEstimator),
    "DCEE": Model(DCEE, EFFECTIVE, "final", moderators="{}"),
    "DCEE, not cross-fitted": Model(DCEE, {"cross_fit": False}, "final"),
    "DCEE, learner": Model(DCEE, LEARNER, "final", moderators="{}"),
    "MCEE": Model(MCEE, MEDIATED | EFFECTIVE, "final", moderators="{}"),
    "MCEE, learners": Model(
        MCEE, MEDIATED | LEARNER | {"mediator_model": CHANCES}, "final", moderators="1"
    ),
}


@cache
def fitted(model, case):
    return model.estimator(case).fit(**model.arguments(case))


# Each tool returns what it made, and its figures by the public name that gives them.


def attributes(found, *names):
    return {name: getattr(found, name) for name in names if hasattr(found, name)}


def of_a_test(name, test):
    figures = attributes(test, "statistic", "df", "df_denominator", "pvalue")
    return {f"{name}.{part}": value for part, value in figures.items()}


def of_coefficients(fit):
    """Read what a fit and a component of one share."""
    names = fit.coef_names_
    by_term = attributes(
        fit, "coef_", "stderr_", "max_bias_", "effective_participants_", "missing_information_"
    )
    return {
        **{name: pd.Series(values, names) for name, values in by_term.items()},
        "cov_": pd.DataFrame(fit.cov_, names, names),
        "df_": fit.df_,
        "conf_int": fit.conf_int(),
    }


def of_a_fit(fit, case):
    grid = GRID.assign(site=GRID["site"].map(case.name))
    names, band = fit.coef_names_, fit.predict_interval(grid)
    figures = {
        **of_coefficients(fit),
        **attributes(fit, "borrowing_", "folds_", "shares_"),
        **of_a_test("wald_test", fit.wald_test(np.eye(len(names)))),
        "summary.table": fit.summary(alternative="greater").table,
        "contrast": fit.contrast(np.ones(len(names))).reset_index(drop=True),
        "predict": pd.Series(fit.predict(grid).T.ravel(), band.index),
        "predict_interval": band,
        "predict_interval.simultaneous": (
            fit.predict_interval(grid, simultaneous=True)["upper"] - band["estimate"]
        ),
        "effect_table": fit.effect_table(),
    }
    if hasattr(fit, "influence_"):  # a summary's rows are any root of its covariance
        is_person = [original(who).startswith("p") for _, who in fit.influence_.index]
        figures["influence_"] = fit.influence_[is_person]
    if hasattr(fit, "outcome_means_"):  # a count's mean has units, though its ratio has none
        figures["outcome_means_"] = (fit.outcome_means_ - case.origin) / case.unit
    if hasattr(fit, "shared_coef_"):
        figures["shared_coef_"] = pd.Series(fit.shared_coef_, fit.shared_coef_names_)
    for name, test in attributes(fit, "agreement_test_", "weighting_test_").items():
        figures |= of_a_test(name, test)
    for name, part in getattr(fit, "components_", {}).items():
        figures |= {f"components_.{n}.{name}": v for n, v in of_coefficients(part).items()}
        figures[f"weights_.{name}"] = pd.DataFrame(fit.weights_[name], names, names)
    try:
        figures["control_table"] = fit.control_table()
    except ValueError as error:
        assert "has no table of controls" in str(error)
    return figures | attributes(fit, "gamma_", "variance_model_")


def fit(model, case):
    found, arguments = fitted(model, case), model.arguments(case)
    X = arguments["X"]
    one, other = (found.score(**arguments | {"X": X[X["half"] == half]}) for half in (0, 1))
    terms = found.score_by_model(**arguments | {"X": X[X["half"] == 0]})
    scores = {"score": one, "score.gap": one - other, "score_by_model": terms.drop("outcome_model")}
    return found, of_a_fit(found, case) | scores


def pool_imputations(model, case):
    fits = [fitted(model, case.having(y=case.X[name])) for name in IMPUTED]
    found = skmrt.pool_imputations(fits)
    return found, of_a_fit(found, case)


def from_fitted(model, case):
    fits = {"own": fitted(MODELS["WCLS"], case), "other": fitted(model, case)}
    found = MetaEstimator.from_fitted(fits, "equal")
    return None, of_coefficients(found) | {"compare": skmrt.compare(fits)}


def report(model, case):
    options = {"digits": 9, "means": True, "unit": "site", "caption": "Effects"}
    found = skmrt.report(fitted(model, case), layout="rows", **options)
    wide = skmrt.report(fitted(model, case), **options).table["Effect"]
    table, numbers = found.table.droplevel("fit"), {}
    cells = {"rows": table["Estimate"] + " " + table["95% interval"], "columns": wide}
    for (layout, row), cell in pd.concat(cells).items():
        origin = case.origin if row.startswith("Mean outcome") else 0
        for j, text in enumerate(re.findall(r"[-−]?[\d,]+\.\d{9}", cell)):
            numbers[layout, row, j] = float(text.replace("−", "-").replace(",", "")) - origin
    is_rounded = ~table["Estimate"].str.contains(r"\.\d{9}")  # the sizes and the percentages
    texts = {"table.pvalue": table["p-value"], "table.rounded": table["Estimate"][is_rounded]}
    return found, {"table": pd.Series(numbers), **texts}


def summarise(model, case):
    found = model.summarise(case, case.name("theirs"), case.X)
    return found, attributes(found, "coef", "stderr", "cov", "n_participants", "n_rows")


def plan(model, case, p_r=None):
    own = replace(model, options={"p_r": p_r}, moderators="{}")
    earlier = ExternalEffect.from_estimator(fitted(own, case), "earlier")
    mean = eval(case.day, {"I": float, "day": 10})
    known = {
        "external": earlier,
        "means": {earlier.coef.index[1]: mean},
        "max_discrepancy": 0.1 * case.unit,
    }
    new = Plan(20, effect=0.2)
    size = new.sample_size_for_width(0.2 * case.unit, **known)
    alone = new.width(30, **known | {"max_discrepancy": np.inf})  # which the implied sd sets
    given = known | {"outcome_sd": case.unit}
    return new, {
        "power": new.power(30, **given),
        "false_positive_rate": new.false_positive_rate(30, **given),
        "sample_size": new.sample_size(0.99, **given),
        "width": new.width(30, **known),
        "width.alone": alone,
        "sample_size_for_width": size,
    }


def diagnose(function, model, case, **options):
    return function(model.estimator(case), **model.arguments(case), **options)


def by_key(frame, model, case):
    """Name the rows that a frame gives by their positions in X."""
    return frame.rename(dict(enumerate(model.arguments(case)["X"]["key"])), level="row")


def per_unit(table, model, case):
    """Name a table's bounds or shifts in the units of the plain case."""
    return table.rename(lambda value: value / (case.unit if model.has_units else 1), level=0)


def effect_size(model, case):
    return None, {"effect_size": diagnose(diagnostics.effect_size, model, case)}


def breakdown(model, case):
    unit = case.unit if model.has_units else 1
    found = diagnose(diagnostics.breakdown, model, case, bounds=[0.1 * unit, np.inf], alpha=0.2)
    return found, attributes(found, "values", "internal") | {
        "table": per_unit(found.table, model, case)
    }


def sensitivity(model, case):
    unit = case.unit if model.has_units else 1
    found = diagnose(diagnostics.sensitivity, model, case, shifts=[0.6 * unit])
    return found, {
        "tipping_points": found.tipping_points,
        "table": per_unit(found.table, model, case),
    }


def shared_effects_test(model, case):
    found = diagnose(diagnostics.shared_effects_test, model, case)
    return found, attributes(
        found,
        "statistic",
        "df",
        "df_denominator",
        "pvalue",
        "table",
        "differences",
        "mean_differences",
    )


def overlap(model, case):
    found = diagnose(diagnostics.overlap, model, case)
    weights = {
        n: by_key(w, model, case)
        for n, w in attributes(found, "weights", "largest_weights").items()
    }
    return found, attributes(found, "table", "balance") | weights


def residuals(model, case):
    found = diagnose(diagnostics.residuals, model, case)
    figures = {"residuals": by_key(found, model, case)[["fitted", "residual"]]}
    if model.n_arms == 2:
        X = model.arguments(case)["X"]
        for column in ("home", "x"):
            ax = plotting.plot_residuals(found, X, column, n_bins=3, ax=Figure().add_subplot())
            bars = [bar[:, 1] for drawn in ax.collections for bar in drawn.get_segments()]
            figures[f"plot_residuals.{column}"] = np.sort(bars, axis=0)
    return None, figures


def plot_effect(model, case):
    ax = plotting.plot_effect(fitted(model, case), "day", ax=Figure().add_subplot())
    curves = [line.get_ydata()[::20] for line in ax.lines if len(line.get_ydata()) > 2]
    return None, {"plot_effect": np.sort(curves, axis=0)}


def roles(model, case):
    given = model.arguments(case) | {"time": "time", "reference": case.name("none")}
    return {name: value for name, value in given.items() if name != "sample_weight"}


def with_faults(case):
    """Lose a day's prompts and a participant's outcomes, and prompt someone who was unavailable."""
    X, none = case.X, case.name("none")
    who = X["id"].map(original)
    is_lost = (X["day"] == 3) | (who == "p4")
    is_forced = (who == "p5") & (X["free"] == 0)
    return case.having(
        two_arms=X["two_arms"].mask(is_lost, none).mask(is_forced, case.name("prompt")),
        y=X["y"].mask((who == "p2") & (X["day"] > 1)),
    )


def describe_trial(model, case):
    found = diagnostics.describe_trial(**roles(model, with_faults(case)), covariates="w + x")
    flags = found.flags[["kind", "study", "participant", "time"]].itertuples(index=False)
    people = found.by_participant
    last = {name: people[name].map(original) for name in ("last_row", "last_outcome")}
    return found, {
        **attributes(found, "by_study", "by_time", "balance", "cells"),
        "by_participant": people.assign(**last),
        "comparison": found.comparison.drop(model.y, level=0),  # its means have units and an origin
        "flags": pd.Series([original(tuple(flag)) for flag in flags]).value_counts(),
    }


def fit_a_window(model, case):
    given = roles(model, case) | {"y": "steps"}
    found = window(given.pop("X"), **given, length=2).to_numpy()
    rows = model.arguments(case)["X"].assign(total=found[:, 0], weight=found[:, 1])
    # A window that the end cuts short has fewer outcomes, so adding to each adds less to it.
    is_whole = rows["day"] < rows.groupby(["study", "id"])["day"].transform("max")
    own = replace(case, X=rows[is_whole], sample_weight="weight", unused=None)
    weights = pd.Series(found[:, 1], rows["key"])[case.X["key"]]
    return None, {"window": weights} | of_coefficients(fitted(replace(model, y="total"), own))


def split(model, case):
    X = case.X
    folds = ParticipantKFold(3, study="study").split(X, groups=X["id"])
    by_row = {key: k for k, (_, test) in enumerate(folds) for key in X["key"].iloc[test]}
    return ParticipantKFold(), {"split": pd.Series(by_row)}


def simulate(model, case):
    def make_data(seed):
        given, noise = model.arguments(case), np.random.default_rng(seed).normal(size=20_000)
        X = given["X"]
        return given | {
            "X": X.assign(y=X["y"] + case.unit * noise[X["key"]]),
            "coef": 0.2 * case.unit,
        }

    return None, {
        "evaluate": evaluate(
            {"a": model.estimator(case)}, make_data, 2, random_state=0, progress=False
        )
    }


@dataclass(frozen=True, eq=False)
class Tool:
    run: Callable[..., Any]
    covers: str  # the public names that it calls
    models: list[str]
    takes_weights: bool = True
    takes_time: bool = False


BOUNDED, ONE_STUDY = ["PWCLS, bound"], ["WCLS"]
TOOLS = {
    "fit": Tool(fit, " ".join(model.method.__name__ for model in MODELS.values()), list(MODELS)),
    "pool_imputations": Tool(pool_imputations, "pool_imputations", ["WCLS", "PWCLS, bound"]),
    "from_fitted": Tool(from_fitted, "from_fitted compare", ["AWCLS"]),
    "report": Tool(report, "report", ["WCLS", "EMEE, three arms", "PWCLS, bound"]),
    "summarise": Tool(summarise, "ExternalEffect from_estimator from_table", ["PWCLS, file"]),
    "plan": Tool(plan, "Plan", ONE_STUDY),
    "effect_size": Tool(
        effect_size,
        "effect_size",
        ["WCLS", "WCLS through the origin", "WCLS, pooled, with gaps", "PWCLS, bound, three arms"],
    ),
    "breakdown": Tool(breakdown, "breakdown Breakdown", BOUNDED),
    "sensitivity": Tool(sensitivity, "sensitivity Sensitivity", ["PWCLS, file", "PEMEE, bound"]),
    "shared_effects_test": Tool(
        shared_effects_test,
        "shared_effects_test SharedEffectsTest",
        ["PETWCLS, three arms", "PWCLS, file"],
    ),
    "overlap": Tool(overlap, "overlap Overlap", ["ETWCLS", "DRWCLS, learners"]),
    "residuals": Tool(residuals, "residuals plot_residuals", [*BOUNDED, "PETWCLS, three arms"]),
    "plot_effect": Tool(plot_effect, "plot_effect", ONE_STUDY),
    "describe_trial": Tool(
        describe_trial,
        "describe_trial TrialDescription",
        ["ETWCLS"],
        takes_weights=False,
        takes_time=True,
    ),
    "window": Tool(fit_a_window, "window", ONE_STUDY, takes_weights=False, takes_time=True),
    "split": Tool(split, "ParticipantKFold", ["ETWCLS"], takes_weights=False),
    "evaluate": Tool(simulate, "evaluate", BOUNDED),
}

# The public names to which no law applies, and why.
NO_LAW = {
    "make_mrt make_binary_mrt make_distal_mrt make_data": "These draw data, and read none.",
    "linear quadratic": "These follow from a design, with no data.",
    "days per_day effect p availability n_controls risk effect_sd alpha scale name n_splits study "
    "shuffle random_state get_n_splits": "These give back what they were given.",
    "plot_trial plot_effect_size plot_forest plot_breakdown plot_influence plot_sensitivity "
    "plot_overlap plot_balance plot_power": "These draw figures that are in the table.",
    "as_text as_html as_markdown as_latex save load": "These write or read figures of the table.",
    "coef_names_ shared_coef_names_ feature_names_in_ n_features_in_ time_name warnings_ note "
    "caption methods references paragraph": "These are names and words.",
    "outcome_model_ propensity_model_ density_ratio_model_ mediator_model_ estimators_ "
    "named_estimators_": "These are fitted models. What they predict reaches the figures.",
    "RawColumns": "It hands on columns, which reach the figures of the model 'PWCLS, raw learner'.",
    "fit set_fit_request set_score_request set_split_request": "These return the object itself.",
}
