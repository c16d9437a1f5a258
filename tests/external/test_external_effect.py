"""Borrowing from a summary."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from examples.validation._scenarios import COMMON, arguments, drifted
from skmrt import EMEE, PEMEE, PWCLS, WCLS, ExternalEffect, MetaEstimator, diagnostics, plotting
from skmrt.datasets import make_binary_mrt, make_mrt
from skmrt.exceptions import CorrelationWarning, DisclosureWarning, SkmrtWarning
from tests.support import STEPS, arm_columns, assert_same, few_people, without_study

SIZE = {"name": "pilot", "n_participants": 120, "n_rows": 7200}


def summarise(given, moderators="x + home", name="pilot"):
    return ExternalEffect.from_estimator(
        WCLS(moderators, controls="x + w").fit(**given | {"study": None}), name
    )


def pooled(effects=None, **parameters):
    return PWCLS("x", "x + home", **COMMON, external_effects=effects, **parameters)


def assert_near(model, rows, share=0.1, rtol=0.03):
    assert (np.abs(model.coef_ - rows.coef_) < share * rows.stderr_).all()
    assert_allclose(model.stderr_, rows.stderr_, rtol=rtol)


@pytest.fixture(scope="module")
def every():
    return arguments(drifted(0))


@pytest.fixture(scope="module")
def ours():
    return without_study(drifted(0), 1)[0]


@pytest.fixture(scope="module")
def pilot():
    return summarise(without_study(drifted(0), 1)[1])


def test_on_heartsteps_a_summary_is_as_good_as_the_rows(heartsteps):
    young, controls = heartsteps["age_group"] == "under30", "day + location + log_steps30pre"
    theirs = WCLS("day + location", controls=controls).fit(heartsteps[~young], **STEPS)
    model = PWCLS("day", "day + location", controls=controls)
    rows = clone(model).set_params(controls_by_study=True).fit(heartsteps, study=young, **STEPS)
    model.set_params(external_effects=ExternalEffect.from_estimator(theirs, "30plus"))
    assert_near(model.fit(heartsteps[young], **STEPS), rows)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_discrepancy": 0.05},
        {"variance_model": "auto"},
        {"outcome_model": LinearRegression(), "max_discrepancy": 0.05, "variance_model": "auto"},
    ],
    ids=str,
)
@pytest.mark.parametrize("route", ["file", "table"])
def test_a_summary_stands_in_for_the_rows(every, ours, pilot, options, route):
    effect = (
        pilot if route == "file" else ExternalEffect.from_table(pilot.coef, cov=pilot.cov, **SIZE)
    )
    model = pooled(effect, **options).fit(**ours)
    rows = pooled(controls_by_study=True, **options).fit(**every)
    assert_near(model, rows, 0.3, 0.1)
    assert_allclose(model.influence_.T @ model.influence_, model.cov_)
    if "max_discrepancy" in options:
        assert_allclose(model.max_bias_, rows.max_bias_, rtol=0.15)


@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.parametrize(
    ("own", "method", "make_data"), [(WCLS, PWCLS, make_mrt), (EMEE, PEMEE, make_binary_mrt)]
)
def test_both_scales_and_several_arms(own, method, make_data, n_arms):
    df = make_data(150, 300, n_arms=n_arms, random_state=0).frame
    given = {"y": "y", "A": "a", "groups": "user_id"}
    given["p_h"] = arm_columns(3) if n_arms == 3 else "p_h"
    common = {"controls": "x1 + x2 + x3", "p_r": 0.5 if n_arms == 2 else {0: 0.4, 1: 0.3, 2: 0.3}}
    theirs = own("x1 + x2", **common).fit(df[df.study == 0], **given)
    model = method("x1", "x1 + x2", **common, controls_by_study=True)
    rows = clone(model).fit(df, study="study", **given)
    file = ExternalEffect.from_estimator(theirs, "pilot")
    assert_near(
        model.set_params(external_effects=file).fit(df[df.study == 1], **given), rows, 0.3, 0.1
    )
    size = {"name": "pilot", "n_participants": 300, "n_rows": file.n_rows}
    table = ExternalEffect.from_table(file.coef, cov=file.cov, scale=file.scale, **size)
    shares = []
    for effect in (file, table):
        model.set_params(external_effects=effect, max_discrepancy=0.05)
        report = diagnostics.sensitivity(model, df[df.study == 1], **given, shifts=[0, 0.05])
        moved = report.table.loc[0.05, "estimate"] - report.table.loc[0, "estimate"]
        shares.append((moved.abs() / model.fit(df[df.study == 1], **given).max_bias_).max())
    assert 0.5 < shares[0] < 1
    assert shares[1] < 1  # a table's worst bias errs on the large side


def test_the_internal_correlation_is_assumed_unless_the_errors_contradict_it(ours):
    own = WCLS("x + home", **COMMON).fit(**ours)

    def table(stderr, correlation):
        named = [pd.Series(values, own.coef_names_) for values in (own.coef_, stderr)]
        return ExternalEffect.from_table(named[0], stderr=named[1], correlation=correlation, **SIZE)

    stated = own.cov_ / np.outer(own.stderr_, own.stderr_)
    fits = [pooled(table(own.stderr_ / 2, c)).fit(**ours) for c in ("internal", stated)]
    assert_same(*fits, rtol=1e-3)
    assert "correlation" in str(fits[0].summary())
    with pytest.warns(CorrelationWarning, match="'home' relative to 'Intercept' is 2.0 times"):
        pooled(table(own.stderr_ / [3, 2, 1.5], "internal")).fit(**ours)


def test_summaries_beside_rows():
    data = drifted(0, n_external=3)
    effects = [summarise(without_study(data, j)[1], name=f"s{j}") for j in (2, 3)]
    model = pooled(effects, controls_by_study=True)
    model.fit(**arguments(data) | {"X": data["X"].query("study < 2")})
    assert model.borrowing_.index.tolist() == [1, "s2", "s3"]
    assert_near(model, pooled(controls_by_study=True).fit(**arguments(data)))


def test_the_tools_treat_a_summary_as_a_study(every, ours, pilot):
    model, rows = pooled(pilot), pooled(controls_by_study=True)
    for tool, read in {
        diagnostics.shared_effects_test: lambda report: report.statistic,
        diagnostics.sensitivity: lambda report: report.table["estimate"],
        diagnostics.breakdown: lambda report: report.table["upper"],
    }.items():
        grid = {"sensitivity": {"shifts": [-0.2, 0.2]}, "breakdown": {"bounds": [0, 0.1]}}
        options = grid.get(tool.__name__, {})
        found, expected = tool(model, **ours, **options), tool(rows, **every, **options)
        assert_allclose(read(found), read(expected), rtol=0.03, atol=0.004)
    assert "pilot" in str(model.fit(**ours).summary())
    assert any("pilot" in t.get_text() for t in plotting.plot_forest(model).get_yticklabels())


def test_two_members_that_use_one_summary_count_it_once(ours, pilot):
    members = [("a", pooled(pilot)), ("b", pooled(pilot, p_r=0.5))]
    assert_near(MetaEstimator(members, "equal").fit(**ours), pooled(pilot).fit(**ours), 0.02, 0.01)


def test_it_survives_clone_pickle_and_a_search(ours, pilot):
    model = pooled([pilot]).fit(**ours)
    assert_same(clone(pickle.loads(pickle.dumps(model))).fit(**ours), model)
    X = ours["X"].set_index(["id", "day"])
    search = GridSearchCV(model, {"cv": [2, 3]}, cv=GroupKFold(2), error_score="raise")
    search.fit(X.drop(columns="y"), X["y"], A="a", study="study", p_h="p", groups=ours["X"]["id"])
    assert_same(search.best_estimator_, model)


class TestLevels:
    @pytest.fixture
    def split(self):
        data = drifted(0)
        data["X"]["place"] = np.random.default_rng(0).choice(["home", "other", "work"], 9000)
        return without_study(data, 1)

    def borrow(self, given, effect):
        return PWCLS("place", "x + place", **COMMON, external_effects=effect).fit(**given)

    def test_the_spelling_of_r(self, split):
        effect = summarise(split[1], "x + place")
        in_r = ["(Intercept)", "x", "placeother", "placework"]
        fits = [
            self.borrow(
                split[0], ExternalEffect.from_table(coef, cov=effect.cov.to_numpy(), **SIZE)
            )
            for coef in (effect.coef, effect.coef.set_axis(in_r))
        ]
        assert_same(*fits)

    def test_another_reference_level(self, split):
        formulas = "x + place", "relevel(place, ref='work') + x"
        assert_same(*(self.borrow(split[0], summarise(split[1], f)) for f in formulas), rtol=1e-6)

    def test_a_level_that_only_we_have_gets_no_help(self, split):
        theirs = split[1] | {"X": split[1]["X"].query("place != 'home'")}
        model = self.borrow(split[0], summarise(theirs, "x + place"))
        own = WCLS("place", **COMMON).fit(**split[0])
        assert_allclose(model.stderr_[0], own.stderr_[0], rtol=0.05)
        at_work = [m.contrast([1, 0, 1])["stderr"].item() for m in (model, own)]
        assert at_work[0] < 0.7 * at_work[1]

    def test_a_level_that_only_they_have_is_left_free(self, split):
        ours, df = split[0] | {"X": split[0]["X"].query("place != 'home'")}, split[1]["X"]
        moved = split[1] | {"y": df.y + 5 * df.a * (df.place == "home")}
        assert_near(
            *(self.borrow(ours, summarise(t, "x + place")) for t in (moved, split[1])), 0.05
        )


def test_fits_that_cannot_be_summarised(every):
    with pytest.raises(ValueError, match="not fitted. Refit"):
        ExternalEffect.from_estimator(WCLS(), "a")
    with pytest.raises(TypeError, match="Fit WCLS or EMEE"):
        ExternalEffect.from_estimator(pooled().fit(**every), "a")
    for formula in ("center(x)", "scale(x)", "poly(x, 2)", "bs(x, df=4)"):
        with pytest.raises(ValueError, match="depends on"):
            summarise(every, formula)


@few_people
def test_a_column_of_few_participants_is_warned_of(ours):
    with pytest.warns(DisclosureWarning, match="rare"):
        summarise(ours | {"X": ours["X"].assign(rare=lambda d: d.id < 4)}, "rare")
    summarise(ours | {"X": ours["X"].assign(rare=lambda d: d.id < 5)}, "rare")


def test_summaries_that_do_not_fit(ours, pilot):
    def table(coef=pilot.coef, **changes):
        return ExternalEffect.from_table(coef, cov=np.eye(len(coef)), **SIZE | changes)

    reverse = WCLS("x + home", **COMMON, reference=1).fit(**ours)
    for effects, message in [
        (table(scale="log relative risk"), "on the scale"),
        (ExternalEffect.from_estimator(reverse, "a"), "has the arms '1', '0'"),
        (table({"Intercept": 0, "x": 0}), "'Intercept', 'x'.*'Intercept', 'x', 'home'"),
        (table({"Intercept": 0, "x": 0, "hom": 0}), "'hom' is unknown"),
        ([pilot, table()], "two summaries named"),
        ([pilot, table(name="b"), table(name="c")], "same summary twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            pooled(effects).fit(**ours)
    with pytest.raises(TypeError, match="ExternalEffect.load"):
        pooled("pilot.json").fit(**ours)


@pytest.mark.parametrize(
    ("spread", "message"),
    [
        ({}, "either cov, or stderr"),
        ({"stderr": {"a": 1, "b": 1}}, "correlation='internal'"),
        ({"stderr": {"a": 1, "c": 1}, "correlation": "internal"}, "same names"),
        ({"stderr": {"a": 1, "b": 0}, "correlation": "internal"}, "not above 0"),
        ({"cov": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"cov": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"cov": [[1, 0], [0, np.nan]]}, "not a finite number"),
        ({"cov": np.eye(3)}, "has the size"),
    ],
)
def test_bad_tables(spread, message):
    with pytest.raises(ValueError, match=message):
        ExternalEffect.from_table({"a": 1, "b": 2}, **SIZE, **spread)


def test_a_covariance_is_read_by_its_labels():
    cov = pd.DataFrame([[4, 1], [1, 9]], ["b", "a"], ["b", "a"])
    effect = ExternalEffect.from_table({"a": 1, "b": 2}, cov=cov, **SIZE)
    assert effect.stderr.to_dict() == {"a": 3, "b": 2}


def test_a_summary_of_a_scaled_moderator_is_warned_of():
    given = make_mrt(50, 0, random_state=0).arguments
    X, y = given.pop("X"), given.pop("y")

    def summary(scaled):
        step = ColumnTransformer(
            [("z", StandardScaler(), [scaled])],
            remainder="passthrough",
            verbose_feature_names_out=False,
        )
        pipeline = make_pipeline(step.set_output(transform="pandas"), WCLS("x1"))
        pipeline.fit(X, y, **{f"wcls__{name}": value for name, value in given.items()})
        return ExternalEffect.from_estimator(pipeline, "pilot")

    assert_allclose(summary("x2").coef, WCLS("x1").fit(X, y, **given).coef_)
    with pytest.warns(SkmrtWarning, match="pipeline transformed 'x1'"):
        summary("x1")
