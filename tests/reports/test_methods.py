"""The methods are tested as a number is: for what they must say, and for what they must not."""

import re

import numpy as np
import pytest
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline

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
    pool_imputations,
    report,
)
from skmrt.datasets import make_distal_mrt
from skmrt.preprocessing import window
from tests.support import STEPS, arm_columns, as_table, fit, ignoring, make, small_trial

pytestmark = ignoring("SkmrtWarning")


def given(method, arguments=None, change=lambda df: df, **parameters):
    return lambda df: fit(make(method, **parameters), change(df), **arguments or {})


def distal(method, **parameters):
    data = make_distal_mrt(30, random_state=0)
    return lambda df: method(controls="x + z", **parameters).fit(**data.arguments)


def with_gaps(df):
    return df.assign(y=df["y"].mask(df.index % 9 == 0))


def three_studies(df):
    return df.assign(study=df["study"].mask((df["study"] == 0) & (df["user_id"] % 2 == 0), 2))


def counts(df):
    return df.assign(event=df["event"] * (1 + df.index % 3), minutes=1.0 + df.index % 5)


def imputed(df):
    step = make_column_transformer((SimpleImputer(), ["x1", "x2"]), verbose_feature_names_out=False)
    pipeline = make_pipeline(step.set_output(transform="pandas"), WCLS("x1"))
    roles = {"wcls__A": df["a"], "wcls__groups": df["user_id"], "wcls__p_h": df["p_h"]}
    return pipeline.fit(df[["x1", "x2"]].mask(df["x3"] > 1, axis=0), df["y"], **roles)


def from_a_summary(df):
    theirs = fit(make(WCLS, moderators="x1 + x2", internal=0), df)
    effect = ExternalEffect.from_estimator(theirs, "pilot")
    return fit(make(PWCLS, external_effects=effect), df[df["study"] == 1])


def frozen(df):
    learner = LinearRegression().fit(df[["x1", "x2", "x3"]], df["y"])
    return fit(make(WCLS, outcome_model=FrozenEstimator(learner)), df)


SAME = "is the same in every study"
CURVE = "the coefficients describe only its least-squares approximation"
IN_FULL = "borrowed in full"
NONE_MISSING = "No value in use was missing"
# Each case has its fit, what the methods must say, and what they must not.
CASES = {
    "WCLS": (
        given(WCLS),
        ["(WCLS; Boruvka", "allowed the effect to vary with x1", "“user_id”", NONE_MISSING],
        ["borrow", "shared", "available", "need not be", "weights", "Huch"],
    ),
    "marginal": (
        given(WCLS, moderators="1", controls="1"),
        ["with no moderator", "no control variable"],
        ["vary with", "controlled for"],
    ),
    "pooled": (
        given(WCLS, pooled=True),
        ["all studies together", "given the moderators alone " + SAME, IN_FULL],
        ["shared moderator"],
    ),
    "EMEE": (given(EMEE), ["(EMEE; Qian", "as a relative risk"], ["difference in means", "rate"]),
    "counts": (given(EMEE, change=counts), ["ratio of mean counts"], ["risk", "rate ratio"]),
    "rates": (
        given(EMEE, change=counts, controls="offset(log(minutes))"),
        ["as a rate ratio", "the exposure minutes."],
        ["risk", "offset", "exp("],
    ),
    "amounts": (
        given(EMEE, change=lambda df: df.assign(event=df["y"].abs())),
        ["as a ratio of means"],
        ["risk", "counts"],
    ),
    "AWCLS": (given(AWCLS), ["(A-WCLS; Huch", SAME, "linear in their terms"], ["zeros", "link"]),
    "zeros and links": (
        given(
            AWCLS,
            shared_moderators="x2 + smoker",
            gamma_zeros={"x2": ["x1"]},
            links={"smoker": "logit"},
        ),
        ["the mean of x2 has no term in x1", "logit for smoker", "zeros and links", CURVE],
        [],
    ),
    "an identity link": (given(AWCLS, links={"x2": "identity"}), [], [CURVE]),
    "no shared moderator": (
        given(PETWCLS, moderators="1", shared_moderators="1"),
        ["no shared moderator", "the mean effect " + SAME],
        ["given the shared", "overlap in", "linear in their"],
    ),
    "PWCLS": (
        given(PWCLS),
        ["(P-WCLS; Huch", "from the study “0” (24 participants", IN_FULL, SAME, "were x1 and x2"],
        ["bound", "overlap", "combined"],
    ),
    "nothing to borrow": (given(PWCLS, {"study": None}), ["P-WCLS"], ["borrowed", SAME]),
    "PEMEE": (
        given(PEMEE),
        ["(P-EMEE), a method of skmrt's own", "log-linear"],
        ["P-EMEE; ", "difference in means"],
    ),
    "ETWCLS": (
        given(ETWCLS, weights="equal"),
        ["combined with equal weights", "overlap", "density ratio model is right"],
        ["linear in their terms", "not used"],
    ),
    "one component": (
        given(ETWCLS, include_internal=False),
        ["own rows alone was not used"],
        ["combined"],
    ),
    "two external components": (
        given(ETWCLS, change=three_studies, include_internal=False, internal=1),
        ["own rows alone was not used", "combined with optimal weights"],
        [],
    ),
    "DRWCLS": (given(DRWCLS), ["either the effect", "or the density ratio model"], ["overlap"]),
    "PETWCLS": (given(PETWCLS), ["overlap", "linear in their terms", "combined"], ["either"]),
    "DCEE": (
        distal(DCEE),
        ["distal causal", "each participant left out", "counting unavailable"],
        ["need not be", "We left out", "centres", "mediator"],
    ),
    "DCEE in one fit": (distal(DCEE, cross_fit=False), ["linear regression"], ["left out"]),
    "MCEE": (
        distal(MCEE, mediator="m"),
        ["The mediator was m.", "confounds the mediator", "cannot test"],
        ["left out"],
    ),
    "a bound": (
        given(PWCLS, max_discrepancy=1.5),
        ["root mean square of 1.5", "worst bias", "Armstrong", "no more than its bound"],
        [IN_FULL, SAME, "log scale"],
    ),
    "a bounded ratio": (given(PEMEE, max_discrepancy=0.05), ["0.05 on the log scale"], [SAME]),
    "an infinite bound": (
        given(PWCLS, max_discrepancy=np.inf),
        ["Nothing was borrowed from the study “0”"],
        ["We borrowed", "worst bias", SAME, "of inf", "Armstrong"],
    ),
    "one infinite bound": (
        given(PWCLS, change=three_studies, max_discrepancy={0: 1, 2: np.inf}, internal=1),
        ["We borrowed from the study “0”", "Nothing was borrowed from the study “2”"],
        ["“2” (", "of inf"],
    ),
    "a summary": (from_a_summary, ["a summary of the study “pilot”", IN_FULL], ["correlation"]),
    "a variance model": (
        given(PWCLS, variance_model="auto"),
        ["by their precision, from gamma regression on splines"],
        [],
    ),
    "a meta-estimator": (
        lambda df: fit(MetaEstimator([("own", make(WCLS)), ("tilted", make(ETWCLS))]), df),
        [
            "combined 2 estimators",
            "randomization probabilities are right",
            "For the member “tilted”, the analysis assumes that the effect given the shared",
            "density ratio model is right",
        ],
        ["Controls:", "member “own”, the analysis assumes", "form of the moderators"],
    ),
    "members that centre apart": (
        lambda df: fit(MetaEstimator([("a", make(WCLS)), ("b", make(PWCLS, p_r="x1"))]), df),
        ["has the form of the moderators' terms"],
        [],
    ),
    "no groups": (
        given(WCLS, {"groups": None}),
        ["every row taken as independent"],
        ["participants and", "clustered", "for each value"],
    ),
    "standard degrees of freedom": (given(PWCLS), ["standard rule"], ["effective", "Carter"]),
    "effective degrees of freedom": (
        given(WCLS, df_method="effective"),
        ["effective number of participants behind it, after Carter et al. (2017)"],
        ["standard rule"],
    ),
    "the sandwich": (given(WCLS, cov_type="sandwich"), ["sandwich"], ["jackknife", "Mancl"]),
    "estimated p_h": (
        given(WCLS, {"p_h": None}, propensity_model="x3"),
        ["estimated by logistic regression on x3", "no unmeasured confounding"],
        ["taken as known", "randomization probabilities", "Cross-fitting"],
    ),
    "p_h in one study": (
        given(
            PWCLS,
            change=lambda df: df.assign(p_h=df["p_h"].where(df["study"] == 1)),
            propensity_model=GaussianNB(),
        ),
        ["known (column p_h), except in “0”", "GaussianNB, cross-fitted by participant"],
        [],
    ),
    "a frozen learner": (frozen, ["LinearRegression, trained beforehand"], ["Cross-fitting"]),
    "three arms": (
        lambda df: fit(
            make(WCLS, p_r={0: 0.4, 1: 0.3, 2: 0.3}), small_trial(n_arms=3), p_h=arm_columns(3)
        ),
        ["1 and 2 against 0", "0.4 for arm 0", "column p_h_2 for arm 2"],
        [],
    ),
    "controls by study": (given(PWCLS, controls_by_study=True), ["Each study had its own"], []),
    "a collinear control": (
        given(WCLS, change=lambda df: df.assign(twice=2 * df["x3"]), controls="x3 + twice"),
        ["controlled for x1 and x3.", "collinear"],
        ["twice"],
    ),
    "dropped rows": (
        given(WCLS, change=with_gaps, missing="drop"),
        ["with missing values", "does not affect which rows are missing"],
        [NONE_MISSING, "inverse"],
    ),
    "weighted for missing outcomes": (
        given(WCLS, change=with_gaps, missing="weight"),
        ["The outcome was missing at", "inverse of their probability", "depend on its value"],
        [NONE_MISSING, "left out"],
    ),
    "a member that drops rows": (
        lambda df: fit(
            MetaEstimator([("a", make(WCLS, controls="1")), ("b", make(WCLS, missing="drop"))]),
            df.assign(x3=df["x3"].mask(df.index % 9 == 0)),
        ),
        ["For the member “b”, we left out"],
        [NONE_MISSING],
    ),
    "an imputer": (imputed, ["filled in by SimpleImputer"], [NONE_MISSING, "transformed"]),
    "imputations": (
        lambda df: pool_imputations(
            [fit(WCLS, df.assign(y=df["y"] + k * df["a"])) for k in (0, 1)]
        ),
        ["2 imputed data sets", "draws from a right model"],
        [NONE_MISSING, "differ in their controls"],
    ),
    "imputations fitted unalike": (
        lambda df: pool_imputations([fit(make(WCLS, controls=c), df) for c in ("x2", "x3")]),
        ["differ in their controls"],
        [],
    ),
    "sample weights": (
        given(WCLS, {"sample_weight": "smoker"}),
        ["sample weights (smoker)", "with a weight of 0"],
        ["not again"],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_what_the_methods_say_and_do_not_say(df, name):
    make_fit, must, must_not = CASES[name]
    found = report(model := make_fit(df))
    own_words = found.methods.partition("The fit raised this warning")[0]
    assert [words for words in must if words not in own_words] == []
    assert [words for words in must_not if words in own_words] == []
    assert not re.search(r"[{}]|None|\bnan\b|moderated by|\.\.|  ", own_words)
    assert f"skmrt {skmrt.__version__}" in own_words
    summary = getattr(model, "_final_estimator", model).summary()
    for rule in ("standard rule", "effective number"):
        assert (rule in summary.facts["Standard errors"]) == (rule in own_words)
    assert not re.search(r"[{}]|None|offset", " ".join(summary.facts.values()))


def test_a_window_names_its_estimand_and_its_weightless_rows(heartsteps, steps):
    found = window(heartsteps, **STEPS, time="decision", length=3)
    methods = report(steps(y=found["outcome"], sample_weight=found["weight"])).methods
    weightless = (found["weight"] == 0) & (heartsteps["available"] == 1)
    assert f"left out {weightless.sum():,} decision points with a weight of 0" in methods
    assert "left out 1,479 decision points as unavailable" in methods
    assert "treating now and not again within a window of 3 decision points" in methods


def test_sites_and_rows_are_not_called_participants(df):
    by_site = fit(WCLS, df.assign(site=df["user_id"] % 7), groups="site")
    found = report(by_site, unit="site")
    assert found.table.loc["Sites", "Effect"] == "7"
    assert "7 sites" in found.methods
    assert "clustered by site" in str(by_site.summary())
    assert "“site”" in report(by_site).methods
    assert "Families" in report(by_site, unit="family").table.index
    by_row = fit(WCLS, df, groups=None)
    by_row.warnings_.clear()
    by_site.warnings_.clear()
    for text in (
        str(report(by_site, unit="site")),
        str(by_site.summary()),
        str(report(by_row)),
        str(by_row.summary()),
    ):
        assert "participant" not in text.lower()
    assert "clustered" not in str(by_row.summary())


def test_a_summary_of_counts_has_no_relative_risk_but_keeps_its_keys(df):
    summary = fit(EMEE, counts(df)).summary()
    assert "risk" not in str(summary) + summary.as_html()
    assert "relative risk" in summary.tables["Relative risk, with 95% intervals"]


def test_pooled_imputations_give_their_mean_weight(df):
    shifts = [df["a"] * (df["study"] == 0) * df["user_id"] * k for k in (0, 9)]
    fits = [fit(make(PWCLS, max_discrepancy=2), df.assign(y=df["y"] + shift)) for shift in shifts]
    first, second = (model.borrowing_.item() for model in fits)
    assert abs(first - second) > 0.05
    assert f"weight {(first + second) / 2:.2g} " in report(pool_imputations(fits)).methods


def test_each_sentence_about_borrowing_names_its_fits_and_its_study(df):
    frame = three_studies(df)
    fits = {
        f"from {s}": fit(make(PWCLS, internal=1), frame[frame["study"] != 2 - s]) for s in (0, 2)
    }
    methods = report(fits).methods
    for s in (0, 2):
        own = " ".join(re.findall(f"For “from {s}”, (.*?)(?=For “|\n)", methods))
        assert re.search(f"borrowed from the study “{s}”.*data of “{s}” were {IN_FULL}", own)


def test_many_fits_give_short_paragraphs_with_no_repeat(df):
    fits = {m.__name__: fit(m, df) for m in (WCLS, AWCLS, PWCLS, ETWCLS, DRWCLS, PEMEE)}
    own_words = report(fits).methods.partition("raised this warning")[0]
    assert max(len(paragraph.split()) for paragraph in own_words.split("\n\n")) <= 120
    sentences = re.split(r"(?<!al)\.\s+", own_words)
    assert len(set(sentences)) == len(sentences)


def test_a_sentence_about_every_fit_says_so_after_one_about_some(df):
    fits = {"a": fit(WCLS, df), "b": fit(WCLS, df.assign(dose=df["a"]), A="dose")}
    assert "In every fit, we allowed the effect to vary with x1." in report(fits).methods


def test_a_summary_does_not_count_sites(df):
    sizes = {"n_participants": 400, "n_rows": 8000}
    paper = ExternalEffect.from_table({"Intercept": 0}, stderr={"Intercept": 1}, name="p", **sizes)
    own = df[df["study"] == 1].assign(site=lambda frame: frame["user_id"] % 7)
    model = fit(PWCLS("1", "1", controls="x1", external_effects=paper), own, groups="site")
    found = report(model, unit="site")
    assert found.table.loc["Sites", "Effect"] == "7"
    assert found.table.loc["Independent units in summaries", "Effect"] == "400"
    assert "400 independent units" in found.methods
    assert "400 sites" not in found.methods
    assert report(model).table.loc["Participants", "Effect"] == "407 (7 + 400)"


@pytest.mark.parametrize("missing", ["drop", "weight"])
@pytest.mark.parametrize("bound", [0.01, np.inf])
def test_every_count_is_of_the_studies_in_use(df, bound, missing):
    theirs = df["study"] == 0
    gone = theirs & (df["user_id"] == df.loc[theirs, "user_id"].iloc[0])
    frame = df.assign(y=df["y"].mask(gone), w=np.where(theirs & (df["x1"] > 1), 0, 1.0))
    model = make(PWCLS, max_discrepancy=bound, missing=missing, variance_model="x1")
    summary = fit(model, frame, sample_weight="w").summary()
    methods, is_used = report(model).methods, bound < 1
    lost = ["with no data", "which rows are missing"] if missing == "drop" else ["missingness"]
    for words in ("points with a weight of 0", *lost):
        assert (words in methods) == is_used
    assert ("No value in use was missing" in methods) != is_used
    assert ("sample weight of 0" in " ".join(summary.notes)) == is_used
    assert summary.facts["Effective rows"].endswith(f" of {(~theirs).sum():,}") != is_used


def test_a_windows_weight_may_hold_other_weights(heartsteps, steps):
    found = window(heartsteps, **STEPS, time="decision", length=3)
    weight = found["weight"] * (1 + heartsteps["user"] % 2).rename("weight")
    methods = report(steps(y=found["outcome"], sample_weight=weight)).methods
    assert "averaged by any other factor in them" in methods
    assert "were weighted by the inverse probability" not in methods


def test_a_test_under_a_bound_says_that_it_allows_for_bias(df):
    assert str(fit(PWCLS, df).wald_test("x1")).endswith("(F)")
    bounded = fit(make(PWCLS, max_discrepancy=0.1), df)
    assert str(bounded.wald_test("x1")).endswith("(noncentral F, allowing for the worst bias)")


def test_the_coefficients_of_a_curve_are_not_called_its_values(df):
    line = fit(make(AWCLS, shared_moderators="x2 + smoker"), df)
    curve = fit(make(AWCLS, shared_moderators="x2 + smoker", links={"smoker": "logit"}), df)
    assert "under “curve” is a curve" in report({"line": line, "curve": curve}).note
    assert "a curve" not in report(line).note
    assert CURVE in " ".join(curve.summary().notes)


@pytest.mark.parametrize(
    ("grid", "chosen"),
    [
        ({"controls": ["x2", "x3"], "cov_type": ["sandwich"]}, ["controls"]),
        ([{"controls": ["x2"]}, {"controls": ["x2"], "p_r": [0.5]}], ["p_r"]),
        ({"controls": ["x2"]}, []),
    ],
)
def test_a_search_is_credited_only_with_what_it_could_choose(df, grid, chosen):
    search = GridSearchCV(WCLS(), grid, cv=GroupKFold(2))
    with config_context(enable_metadata_routing=True):
        search.fit(df[["x2", "x3"]], df["y"], A=df["a"], groups=df["user_id"], p_h=df["p_h"])
    assert re.findall(r"Cross-validation chose (.*?);", report(search).methods) == chosen


@pytest.mark.parametrize(
    ("argument", "column"), [("y", "log_steps30"), ("sample_weight", "decision"), ("p_h", "p")]
)
def test_values_computed_from_a_column_do_not_pass_for_it(steps, argument, column):
    X = steps.frame.assign(p=0.6)
    assert "not those of" not in report(steps(X=X, **{argument: X[column].astype("f4")})).methods
    derived = steps(X=X, **{argument: 1 / (1 + X[column] ** 2)})
    for text in (report(derived).methods, " ".join(derived.summary().notes)):
        assert f"given as {argument} are not those of the column {column!r}" in text


@pytest.mark.parametrize("bound", [None, 0.1])
def test_a_bound_on_a_table_says_what_it_takes_of_the_noise(df, bound):
    file = from_a_summary(df).external_effects
    table = as_table(file)
    for effect in (file, table):
        model = make(PWCLS, external_effects=effect, max_discrepancy=bound)
        methods = report(fit(model, df[df["study"] == 1])).methods
        assert ("the noise in" in methods) == (effect is table and bound is not None)
