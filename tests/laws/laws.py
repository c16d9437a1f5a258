"""The changes to the input that must change no conclusion, and where one does not apply."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tests.laws.case import IN_UNITS, NO_RARE_LEVEL, PLAIN, START, Case, renamed, trials
from tests.laws.tools import CHANCES, LINEAR, TOOLS

X = PLAIN.X
WEIGHTED = replace(PLAIN, sample_weight="repeats")
PROBABILITIES = ["p", "p_none", "p_stand", "p_walk"]


@dataclass(frozen=True, eq=False)
class Law:
    after: Case
    before: Case = PLAIN
    concerns: Callable = lambda tool, model: True  # whether these read what the law changes


def added():
    return replace(PLAIN.having(**{name: X[name] + 1000 for name in IN_UNITS}), origin=1000)


def multiplied():
    return replace(PLAIN.having(**{name: 60 * X[name] for name in [*IN_UNITS, "event"]}), unit=60)


def other_controls():
    case = PLAIN.having(w=1000 + 50 * X["w"], twice=3 + 2 * X["w"], is_b=X["race"] == "b")
    return replace(case, controls=f"twice + is_b + {PLAIN.controls}")


def recoded():
    hour = "I(24*day + 100)"
    return replace(PLAIN, moderators=f"0 + site + {hour}", day=hour)


def reordered(case):
    rows = case.X.sample(frac=1, random_state=0)
    return replace(case, X=rows.set_axis(np.arange(len(X)) % 5))


def relabelled(case, *columns):
    """Rename labels so that they sort the other way round. That moves each reference level."""
    names = renamed(label for column in columns for label in case.X[column])
    rows = case.X.assign(**{column: case.X[column].map(names) for column in columns})
    if "site" in columns:  # a moderator keeps its reference, and so its coefficients
        rows["site"] = pd.Categorical(rows["site"], [names["in"], names["out"]])
    return replace(case, X=rows, names=names)


def repeated(case):
    return replace(case, X=case.X.loc[case.X.index.repeat(case.X["repeats"])])


def blanked(*columns):
    case = PLAIN.having(**{name: X[name].where(X["free"] == 1) for name in columns})
    return replace(case, missing="drop")


def with_an_unused_study():
    """Add a study that differs in its effect, its share of treated rows and its weights."""
    other = trials(1).query("study == 'theirs' and (home == 1 or day % 3 == 0)")
    other = other.assign(study="unused", y=other["y"] + 5 * other["a"], repeats=6)
    return replace(WEIGHTED, unused=other)


def timed(zone):
    minutes = np.random.default_rng(0).integers(6 * 60, 23 * 60, len(X))
    local = START + pd.to_timedelta(X["day"], "D") + pd.to_timedelta(minutes, "min")
    return PLAIN.having(time=local.dt.tz_localize(zone))


LAWS = {
    "add to y": Law(added(), concerns=lambda tool, model: model.has_units),
    "multiply y": Law(multiplied()),
    "rescale and repeat controls": Law(other_controls()),
    "recode the moderators": Law(recoded()),
    "reorder the rows and rename ids": Law(reordered(relabelled(PLAIN, "id"))),
    "reorder the rows alone": Law(
        reordered(PLAIN), concerns=lambda tool, model: model.has_learners or tool is TOOLS["split"]
    ),
    "rename all but ids": Law(
        relabelled(PLAIN, "study", "two_arms", "three_arms", "site", "race", "place")
    ),
    "rename all but ids, with no rare level": Law(
        relabelled(NO_RARE_LEVEL, "study", "two_arms", "three_arms", "site", "race", "place"),
        NO_RARE_LEVEL,
        lambda tool, model: model.has_learners,
    ),
    "repeat rows": Law(repeated(PLAIN), WEIGHTED, lambda tool, model: tool.takes_weights),
    "repeat rows, with no rare level": Law(
        repeated(NO_RARE_LEVEL),
        replace(NO_RARE_LEVEL, sample_weight="repeats"),
        lambda tool, model: model.has_logistic_controls,
    ),
    "scale the weights": Law(
        WEIGHTED.having(repeats=X["repeats"] / 700),
        WEIGHTED,
        lambda tool, model: tool.takes_weights,
    ),
    "blank unavailable rows": Law(
        blanked(
            "y", "y1", "y2", "y3", "patchy", "event", "x", "w", "race", "place", "m", *PROBABILITIES
        )
    ),
    "blank their p_h alone": Law(
        blanked(*PROBABILITIES), concerns=lambda tool, model: model.y == "final"
    ),
    "add an unused study": Law(
        with_an_unused_study(), WEIGHTED, lambda tool, model: model.can_leave_out_a_study
    ),
    **{
        f"write time in {zone or 'no zone'}": Law(
            timed(zone), concerns=lambda tool, model: tool.takes_time
        )
        for zone in (None, "America/Los_Angeles", "Asia/Tokyo")
    },
}


@dataclass(frozen=True)
class Exemption:
    """Where a law does not hold, and why. The first four are regular expressions."""

    law: str  # the whole of its name
    subjects: str = ""  # within "tool: model"
    figures: str = ""  # the start of "figure[column]"; the default is every figure
    rows: str = ""
    reason: str = ""
    tolerance: float | None = None  # the law holds, up to this error of a simulation
    refusal: str | None = None  # the changed input is refused, with these words


COEFFICIENTS = (
    r"coef|stderr|cov|conf_int|summary|contrast|influence_|max_bias_|shared_coef_|gamma_|weights_|"
    r"components_\.(?!df_)|control_table|missing_information_|effective_participants_|compare|"
    r"differences|tipping_points|balance|shares_"
)
EXEMPT = [
    Exemption(
        "add to y|multiply y", figures="control_table|variance_model_", rows="Intercept",
        reason="These intercepts are the level of y, of its log, or of the log of its noise.",
    ),
    Exemption(
        "multiply y", "report: EMEE", "table", "Mean outcome",
        reason="A yes/no outcome's mean is a percentage, and a count's is not.",
    ),
    Exemption(
        "repeat rows", "report", r"table\.rounded", "Decision points",
        reason="This counts rows, and there are more of them.",
    ),
    Exemption(
        "multiply y", figures=r"score\[",
        reason="A log-likelihood moves by the log of the unit. The gap between two scores stays.",
    ),
    Exemption(
        "rescale and repeat controls|rename all but ids.*", figures="control_table",
        reason="These are the coefficients of the controls as they are coded.",
    ),
    Exemption(
        "rescale and repeat controls", "describe_trial",
        r"balance\[(reference_)?mean|comparison", "(^|, )w,",
        reason="A covariate's means are in its own units.",
    ),
    Exemption(
        "recode the moderators", figures=COEFFICIENTS,
        reason="These belong to the columns as they are coded. The fitted effects stay.",
    ),
    Exemption(
        "recode the moderators", "report|sensitivity|shared_effects_test", "table",
        reason="These tables are by coefficient or by term.",
    ),
    Exemption(
        "recode the moderators", "PWCLS, bound, three arms",
        reason="λ shortens the intervals of the coefficients as they are coded, so with several of "
        "them it follows the coding. The bound is honoured at every λ.",
    ),
    Exemption(
        "recode the moderators|rename all but ids.*", "three arms", "predict_interval.simultaneous",
        reason="The band's quantile is simulated, in coordinates that follow the columns.",
        tolerance=0.01,
    ),
    Exemption(
        "rename all but ids", "learner",
        reason="A learner sees coded columns, and takes a level that its folds lack for the "
        "reference, which has moved. The next law has no such level.",
    ),
    Exemption(
        "reorder the rows and rename ids", "learner|split",
        reason="The folds follow the order of the ids. The next law keeps the ids.",
    ),
    Exemption(
        "repeat rows", "MCEE|DRWCLS, learners|with gaps",
        reason="A rare level separates a logistic regression, which then gets a ridge worth one "
        "row of mean weight. The next law has no such level.",
    ),
    Exemption(
        "repeat rows", "(?<!summarise): .*(file|table)|plan",
        reason="Weights are scaled to a mean of 1, so that their scale is free. Beside a summary, "
        "which stays as it is, repeated rows are then a larger study, and weights are not.",
    ),
    Exemption(
        "repeat rows.*", "summarise|overlap",
        r"n_rows|table\[(rows|effective_size)|largest_weights",
        reason="These count or list rows, and there are more of them.",
    ),
    Exemption(
        "repeat rows", "residuals", r"plot_residuals\.x",
        reason="A number's bins hold equally many rows, and there are more of some.",
    ),
    Exemption(
        "repeat rows|add an unused study", "EMEE", "control_table", r"race\[T.c\]",
        reason="One person has this level, so the fit without them has no such coefficient, and "
        "its jackknife is not defined.",
    ),
    Exemption(
        "blank unavailable rows", "DCEE|MCEE",
        reason="A distal outcome's models use the unavailable rows, which need their controls.",
        refusal="whole participants only",
    ),
    Exemption(
        "add an unused study", figures="control_table|variance_model_", rows="unused",
        reason="That study's own entries are new.",
    ),
    Exemption("add an unused study", "breakdown", reason="It gives every study the same bound."),
]  # fmt: skip

# For each model, two choices of each of its nuisances.
OUTCOME = {"outcome_model": [None, LINEAR]}
PROPENSITY = {"propensity_model": ["1", "home"]}
NUISANCES = {
    "WCLS, pooled, with gaps": OUTCOME | PROPENSITY | {"missingness_model": ["1", "home"]},
    "EMEE, three arms": PROPENSITY | {"controls": ["w", "w + x"]},
    "PWCLS, variance model": PROPENSITY | {"variance_model": ["x", "day"]},
    "DRWCLS, learners": {
        "outcome_model": [None, LINEAR],
        "propensity_model": ["1", CHANCES],
        "density_ratio_model": ["x", CHANCES],
    },
    "DCEE": OUTCOME | PROPENSITY,
    "MCEE": OUTCOME | PROPENSITY | {"mediator_model": ["m", "m + home"]},
}


def _copies(X, marked):
    return pd.concat([X, X[marked]])


# Each fault, by the kind of flag that it must get, as a function of the rows that have it.
# Some spare day 0, since a trial with one arm only is refused.
FAULTS = {
    "repeated time": _copies,
    "treated while unavailable": lambda X, marked: X.assign(
        free=X["free"].mask(marked & (X["a"] == 1) & (X["day"] > 0), 0)
    ),
    "missing value": lambda X, marked: X.assign(
        two_arms=X["two_arms"].mask(marked & (X["day"] > 0))
    ),
    "missing code": lambda X, marked: X.assign(y=X["y"].mask(marked & (X["day"] % 3 > 0), -99)),
    "missingness": lambda X, marked: X.assign(
        y=X["y"].mask((marked | (X["day"] % 4 == 0)) & (X["a"] == 1))
    ),
    "randomization": lambda X, marked: X.assign(
        two_arms=X["two_arms"].mask(marked & (X["day"] > 0) | (X["day"] == 3), "none")
    ),
}
