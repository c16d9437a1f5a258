import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB

from skmrt import DCEE, MCEE, WCLS, MetaEstimator, plotting, report
from skmrt.datasets import make_distal_mrt
from skmrt.exceptions import (
    BoundedProbabilityWarning,
    FewParticipantsWarning,
    OutcomeWarning,
    ProbabilityWarning,
)
from skmrt.model_selection import ParticipantKFold
from tests.support import STEPS, assert_recovers, assert_same, ignoring

ROLES = {"y": "y", "A": "a", "groups": "id", "p_h": "p", "availability": "free"}
both = pytest.mark.parametrize(
    "model",
    [DCEE("day", controls="x + z"), MCEE("day", mediator="m", controls="x + z")],
    ids=["DCEE", "MCEE"],
)


@pytest.fixture
def df():
    return make_distal_mrt(40, n_times=10, random_state=0).X


def fit(model, df, **changes):
    return sklearn.clone(model).fit(df, **ROLES | changes)


def test_heartsteps_agrees_with_mrtanalysis(heartsteps):
    late = heartsteps.query("day >= 35 and available == 1").groupby("user")["log_steps30"].mean()
    early = heartsteps.query("day < 35").assign(late=lambda rows: rows["user"].map(late))
    for model, coef, stderr, df in [
        (DCEE(cross_fit=False), -0.02661820, 0.03361446, 36),
        (DCEE(cov_type="sandwich"), -0.02779702, 0.03205026, 36),
        (MCEE(mediator="log_steps30"), [-0.02986364, 0.00360562], [0.03438183, 0.00313338], 35),
    ]:
        model.set_params(controls="log_steps30pre").fit(early, **STEPS | {"y": "late"})
        assert_allclose(model.coef_, coef, atol=1e-6)
        assert_allclose(model.stderr_, stderr, atol=1e-6)
        assert model.df_ == df


def regress(df, columns, response, rows):
    x = sm.add_constant(df[columns])
    return sm.OLS(response[rows], x[rows]).fit().predict(x)


def on_day(df, pseudo):
    return np.polyfit(df["day"], df["free"] * pseudo, 1)[::-1]


def test_each_participant_is_left_out_of_their_own_outcome_model(df):
    y, a, p, pseudo = df["y"], df["a"], df["p"], pd.Series(0.0, df.index)
    for person in df["id"].unique():
        others = df["id"] != person
        m_0, m_1 = (regress(df, ["day", "x", "b0"], y, others & (a == k)) for k in (0, 1))
        pseudo[~others] = (a - p) / (p * (1 - p)) * (y - (1 - p) * m_1 - p * m_0)
    assert_allclose(fit(DCEE("day", controls="x + b0"), df).coef_, on_day(df, pseudo), rtol=1e-5)


def test_mediation_equals_its_formulas_written_out(df):
    y, a, p, g, on = df["y"], df["a"], df["p"], ["day", "x", "z"], df["free"] == 1
    treated, untreated = (a == 1) | ~on, a == 0
    eta_1, eta_0 = regress(df, g, y, treated), regress(df, g, y, untreated)
    mu = regress(df, [*g, "m"], y, treated)
    nu = regress(df, g, mu, untreated)
    x = sm.add_constant(df[[*g, "m"]])
    q = sm.Logit(a[on], x[on]).fit(disp=False).predict(x)
    phi_10 = nu + (a * (1 - q) / q * (y - mu) + (1 - a) * (mu - nu)) / (1 - p)
    direct = phi_10 - eta_0 - (1 - a) * (y - eta_0) / (1 - p)
    indirect = eta_1 + a * (y - eta_1) / p - phi_10
    model = fit(MCEE("day", mediator="m", controls="x + z"), df)
    assert_allclose(model.coef_, [*on_day(df, direct), *on_day(df, indirect)], rtol=1e-6)
    total = model.contrast("direct:day + indirect:day")
    assert_allclose(total["estimate"], on_day(df, direct + indirect)[1], rtol=1e-6)
    assert "Randomization does not supply" in " ".join(str(model.summary()).split())


@pytest.mark.parametrize("model", [DCEE(cross_fit=False), MCEE(mediator="m")], ids=repr)
@ignoring("ProbabilityWarning")  # p_h follows z, which the controls lack
def test_the_sandwich_is_the_derivative_by_a_participants_weight(df, model):
    model = sklearn.clone(model).set_params(controls="x", cov_type="sandwich", propensity_model="z")
    up, down = (
        fit(model, df, p_h=None, sample_weight=1 + step * (df["id"] == 3)).coef_
        for step in (1e-3, -1e-3)
    )
    assert_allclose(fit(model, df, p_h=None).influence_.iloc[3], (up - down) / 2e-3, rtol=1e-4)


@pytest.mark.parametrize(
    "learner", [None, RandomForestRegressor(5, min_samples_leaf=5, random_state=0)]
)
def test_the_truth_is_recovered_even_by_a_learner_that_could_memorise(learner):
    data, common = make_distal_mrt(500, random_state=0), {"outcome_model": learner, "cv": 2}
    common["controls"] = "x + z + b0 + b1 + b2"
    distal = DCEE(**common).fit(**data.arguments)
    assert_recovers(distal, data.coef)
    assert distal.stderr_ < data.coef / 5
    assert_recovers(MCEE(mediator="m", **common).fit(**data.arguments), data.parts)


@both
def test_a_participant_with_no_outcome_is_refused_or_dropped_and_counted(df, model):
    holed = df.assign(y=df["y"].mask(df["id"] == 5))
    with pytest.raises(ValueError, match="missing"):
        fit(model, holed)
    dropped = fit(sklearn.clone(model).set_params(missing="drop"), holed)
    assert_same(dropped, fit(model, df[df["id"] != 5]))
    assert "1 participant" in " ".join(str(dropped.summary()).split())


@both
@ignoring("BoundedProbabilityWarning", "FewParticipantsWarning")
def test_it_is_searched_pickled_plotted_and_reported(df, model):
    grid = {"outcome_model": [None, LinearRegression()], "controls": ["x + z", "x + z + b0"]}
    if isinstance(model, MCEE):
        grid["mediator_model"] = [GaussianNB()]
    given = {name: df[column] for name, column in ROLES.items()}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(model, grid, cv=ParticipantKFold(2), error_score="raise")
        search.fit(df[["day", "x", "z", "b0", "m"]], **given)
    assert search.best_params_["controls"] == "x + z + b0"
    stored = pickle.loads(pickle.dumps(search.best_estimator_))
    x, y = plotting.plot_effect(stored, "day").lines[0].get_data()
    assert_allclose(y, search.predict({"day": x}).reshape(len(x), -1)[:, 0])
    assert "counting unavailable decision points" in report(search).methods


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (DCEE(controls="x"), {"y": "m"}, "varies within participant"),
        (DCEE(controls="x"), {"y": "holed"}, "on some rows of participant"),
        (DCEE(controls="x"), {"A": "three", "p_h": None}, "two arms"),
        (DCEE(controls="unseen"), {}, "'unseen'.*missing"),
        (DCEE(controls="x", missing="weight"), {}, "whole participant"),
        (DCEE(controls="x", outcome_model=LinearRegression(), cross_fit=False), {}, "memorise"),
        (MCEE(mediator="y", controls="x"), {}, "outcome"),
        (MCEE(mediator="a", controls="x"), {}, "treatment"),
        (MCEE(mediator="m", controls="x + bs(m, df=4)"), {}, "mediator"),
        (MCEE("m", mediator="m", controls="x"), {}, "mediator"),
        (MCEE(mediator="twice", controls="x"), {}, "collinear"),
        (MetaEstimator([("a", DCEE(controls="x")), ("b", WCLS(controls="x"))]), {}, "distal|DCEE"),
    ],
)
@ignoring("OutcomeWarning")
def test_bad_input_names_its_cause(df, model, changes, message):
    df = df.assign(
        holed=df["y"].mask(df["day"] == 2), three=df["a"] * (1 + df["day"] % 2),
        unseen=df["x"].where(df["free"] == 1), twice=2 * df["x"],
    )  # fmt: skip
    with pytest.raises((ValueError, TypeError), match=message):
        fit(model, df, **changes)


def test_warnings_of_shrinkage_of_a_copied_treatment_and_of_the_wrong_method(df):
    with pytest.warns(FewParticipantsWarning, match="about 5 baseline"):
        fit(MCEE(mediator="m", controls="z + b0 + b1 + b2 + b3 + b4"), df)
    with pytest.warns(BoundedProbabilityWarning, match="record of the treatment"):
        fit(MCEE(mediator="m", controls="x + z"), df.assign(m=df["m"] + 4 * df["a"]))
    with pytest.warns(OutcomeWarning, match="Use DCEE"):
        fit(WCLS(controls="x"), df)


def test_a_learner_over_the_mediator_is_trained_on_the_earlier_ones_predictions(df):
    model = fit(MCEE(mediator="m", controls="x + z", outcome_model=LinearRegression(), cv=2), df)
    train = df[df["id"].map(model.folds_.droplevel(0)) != 0]
    treated, untreated = (train["a"] == 1) | (train["free"] == 0), train["a"] == 0
    nu = regress(train, ["x", "z"], regress(train, ["x", "z", "m"], train["y"], treated), untreated)
    learner = model.outcome_model_["over the untreated mediator"][0]
    assert_allclose(learner.predict(train[["x", "z"]]), nu)


def test_a_stratum_of_p_h_outside_the_controls_is_warned_of_and_the_advice_serves():
    """The stratum s moves the outcome, and the mediator does not: the effects are 0.5 and 0."""
    rng, person = np.random.default_rng(0), np.arange(20_000) // 10
    s = rng.integers(0, 2, len(person))
    a = 1 * (rng.random(len(s)) < 0.3 + 0.4 * s)
    df = pd.DataFrame({"id": person, "s": s, "p": 0.3 + 0.4 * s, "a": a, "free": 1})
    df["m"], df["y"] = rng.normal(0.5 * a), np.bincount(person, 0.5 * a + 2 * s)[person]
    with pytest.warns(ProbabilityWarning, match="controls do not describe"):
        biased = fit(MCEE(mediator="m", controls="1"), df)
    assert biased.conf_int().loc["indirect:Intercept", "upper"] < -0.5
    for fix in ({"controls": "s"}, {"controls": "log(p / (1 - p))"}, {"mediator_model": "s + m"}):
        model = fit(MCEE(**{"mediator": "m", "controls": "1"} | fix), df)
        assert (np.abs(model.coef_ - [0.5, 0]) < 3 * model.stderr_).all()


@pytest.mark.parametrize("strength", [0, 2])
def test_a_slight_stratum_of_p_h_is_warned_of_where_it_moves_the_outcome(strength):
    """p_h is 0.5 or 0.54, by a trait s of the person. The treatment has no effect on y."""
    rng, person = np.random.default_rng(0), np.arange(40_000) // 100
    s = person % 2
    a = 1 * (rng.random(len(s)) < 0.5 + 0.04 * s)
    df = pd.DataFrame({"id": person, "p": 0.5 + 0.04 * s, "a": a, "free": 1, "m": rng.normal(a)})
    y = rng.normal(size=400)
    with warnings.catch_warnings(action="ignore", category=ProbabilityWarning):
        model = fit(MCEE(mediator="m", controls="1"), df.assign(y=y[person] + strength * s))
    is_biased = abs(model.coef_[1]) > 3 * model.stderr_[1]
    assert is_biased == any("do not describe" in text for text in model.warnings_) == bool(strength)
