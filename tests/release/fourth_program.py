"""A user's program, written against the names that the fourth release added."""

import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import skmrt
from examples.validation import _scenarios as designs
from skmrt import DCEE, EMEE, PEMEE, PETWCLS, PWCLS, WCLS, ExternalEffect, MetaEstimator
from skmrt.diagnostics import breakdown, shared_effects_test
from skmrt.planning import Plan
from skmrt.plotting import plot_effect, plot_forest
from tests.release import program, third_program
from tests.release.program import trial
from tests.release.second_program import BOTH, rows_of, summary
from tests.release.third_program import distal, quirky

MODULES = third_program.MODULES
EFFECTIVE = {"df_method": "effective"}


def through_a_file(effect):
    """Return a summary's file as text, and the summary that is read back from it."""
    with TemporaryDirectory() as folder:
        effect.save(path := Path(folder, "pilot.json"))
        return path.read_text(), ExternalEffect.load(path)


def analyses():
    """Return each analysis as an unfitted model and its data."""
    members = [("own", WCLS("x1", controls="x3")), ("both", PWCLS(**BOTH))]
    only_x1 = make_column_transformer(("passthrough", ["x1"]))
    bounded = partial(PWCLS, controls="w", internal=0, max_discrepancy=0.05)
    return {
        "effective": (WCLS("place", controls="x3", **EFFECTIVE), rows_of(1)),
        "effective, a risk": (EMEE(controls="w", internal=0, **EFFECTIVE), quirky("event")),
        "effective, distal": (DCEE("z", controls="x", **EFFECTIVE), distal()),
        "effective, PET": (PETWCLS(**BOTH, **EFFECTIVE), trial()),
        "effective, combined": (MetaEstimator(members, **EFFECTIVE), trial()),
        "effective, a projected risk": (PEMEE(**BOTH, **EFFECTIVE), trial(y="event")),
        "a version 2 file": (
            PWCLS(**BOTH, external_effects=through_a_file(summary())[1], **EFFECTIVE),
            rows_of(1),
        ),
        "a pipeline without the study": (
            PWCLS(**BOTH, propensity_model=make_pipeline(only_x1, LogisticRegression())),
            trial() | {"p_h": None},
        ),
        "a bound, alike studies": (bounded("x", "x + home"), designs.arguments(designs.drifted(0))),
        "a bound, skewed studies": (bounded("1", "x"), designs.arguments(designs.many_lower(0))),
        "a bound, varied people": (
            bounded("x", "x"),
            designs.arguments(designs.long_and_varied(0)),
        ),
    }


def figures(model, data):
    """Return what a user reads off a fitted model."""
    found = third_program.figures(model, data)
    for name in ("effective_participants_", "outcome_means_", "borrowing_"):
        if hasattr(model, name):
            found[name] = getattr(model, name)
    return found


def tools():
    """Return what the tools give that a user may store, and their figures."""
    data = trial()
    models = {"Own": WCLS("x1", controls="x3", **EFFECTIVE), "Both": PWCLS(**BOTH, **EFFECTIVE)}
    fits = {title: model.fit(**data) for title, model in models.items()}
    words = {"labels": {"x1": "Stress"}, "unit": "steps", "caption": "Effects"}
    stored = {
        "wide report": skmrt.report(fits, layout="columns", means=True, **words),
        "long report": skmrt.report(fits, layout="rows", **words),
        "test of means": shared_effects_test(PWCLS(**BOTH), **data),
        "breakdown of a shift": breakdown(PWCLS(**BOTH), **data, bounds=[0, 2]),
        "combined": MetaEstimator.from_fitted(fits, **EFFECTIVE),
        "file": through_a_file(summary())[0],
    }
    with_file = {"external": summary(), "means": {"x1": 0, "x2": 0}}
    return stored, {
        "wide report": stored["wide report"].table,
        "long report": stored["long report"].table,
        "test of means": stored["test of means"].mean_differences,
        "breakdown of a shift": stored["breakdown of a shift"].table,
        "combined": stored["combined"].conf_int(),
        "width by a version 2 file": Plan(20, effect=0.1).width(40, **with_file),
        "labelled effect": plot_effect(fits["Both"], labels=words["labels"]).lines[0].get_xydata(),
        "labelled forest": pd.Series(plot_forest(fits, "x1", labels=words["labels"]).get_xlim()),
    }


if __name__ == "__main__":
    program.store(sys.modules[__name__], sys.argv[1])
