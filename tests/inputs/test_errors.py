"""Bad input: each error names the argument or column, the cause and the fix."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression

from skmrt import DRWCLS, PETWCLS, PWCLS, WCLS
from tests.support import METHODS, TILTING, arm_columns, fit, make, polynomial, small_trial


def put(column, value):
    """Change one internal row."""
    kind = object if isinstance(value, str) else float
    return lambda d: d.assign(**{column: d[column].astype(kind).mask(d.index == 3, value)})


DATA = [
    (
        put("y", np.nan),
        r"y \(column 'y'\) is missing \(NaN\) in 1 row \(at position 3\).*missing='drop'",
    ),
    (put("y", np.inf), r"'y'\) is infinite.*Correct"),
    (put("x3", np.nan), r"'x3' is missing.*missing='drop'"),
    (put("x2", -np.inf), r"'x2' is infinite"),
    (put("a", np.nan), r"'a'\) is missing"),
    (put("p_h", np.nan), r"'p_h'\) is missing"),
    (put("p_h", 0), r"'p_h'\) is not strictly between 0 and 1.*availability"),
    (put("p_h", 1), r"'p_h'\) is not strictly between 0 and 1"),
    (lambda d: d.assign(p_h=60), r"'p_h'\).*Write 60% as 0.6"),
    (lambda d: d.assign(p_h="60%"), r"'p_h'\) holds text.*60% as 0.6"),
    (lambda d: d.assign(p_h=d["p_h"].where(d["study"] == 1)), r"all of study 0.*propensity_model"),
    (put("user_id", np.nan), r"groups \(column 'user_id'\) is missing.*needs its participant"),
    (put("user_id", " "), r"'user_id'\) is missing"),
    (put("study", np.nan), r"study \(column 'study'\) is missing.*needs its study"),
    (put("x3", "n/a"), r"'x3' holds text where numbers are expected, such as 'n/a'.*to_numeric"),
    (
        lambda d: d.assign(x3=d["x3"].map(lambda v: f"{v:.2f}".replace(".", ","))),
        r"'x3' holds text.*decimal=','",
    ),
    (lambda d: d.assign(y=d["y"].astype(str)), r"'y'\) holds text"),
    (lambda d: d.assign(x3=pd.Timestamp("2020")), r"'x3' holds dates.*Convert"),
    (lambda d: d.assign(a=d["a"] + 1), r"'a'\) has the arms 1, 2.*with reference=\."),
    (lambda d: d.assign(a=np.where(d["a"], "sent", "none")), r"arms 'none', 'sent'.*reference="),
    (lambda d: d.assign(a=d["a"] * d["study"]), r"Study 0 has one arm only"),
    (lambda d: d.assign(a=1), r"one arm only"),
    (
        lambda d: d.assign(study=d["study"].map({0: "old", 1: "new"})),
        r"labels 'new', 'old'.*internal=",
    ),
    (lambda d: d.assign(study=0), r"internal study 1 has no available row"),
    (lambda d: d.assign(user_id=d["user_id"].clip(lower=20)), r"has 1 participant.*`groups`"),
    (lambda d: d.assign(x1=2.0), r"In moderators, 'x1' is constant or collinear.*Remove"),
    (lambda d: d.assign(x1=d["x1"] * (1 - d["study"])), r"'x1'.*constant or collinear"),
    (
        lambda d: d.assign(x2=3 * d["x1"] + 1),
        r"In shared_moderators, 'x2' is constant or collinear",
    ),
    (lambda d: d.assign(x3=d["y"]), r"'x3' is the outcome"),
    (lambda d: d.assign(x3=1 - d["a"]), r"'x3' is the treatment"),
    (lambda d: pd.concat([d, d[["x1"]]], axis=1), r"2 columns of that name"),
    (lambda d: d.assign(x1="a"), r"In moderators, 'x1' is constant"),
    (lambda d: d.assign(y=2), r"'y'\) is 2 on every row"),
    (lambda d: d.iloc[:0], r"no rows"),
]


@pytest.mark.parametrize(("change", "message"), DATA)
def test_bad_data(df, change, message):
    model = fit(PETWCLS, df)
    with pytest.raises(ValueError, match=message):
        fit(model, change(df))
    assert vars(model) == vars(make(PETWCLS))
    with pytest.raises(NotFittedError):
        model.summary()


PARAMETERS = [
    ({"moderators": "x1 + plase"}, r"moderators names 'plase'.*Did you mean 'place'"),
    ({"controls": ["Smoker"]}, r"controls names 'Smoker'.*Did you mean 'smoker'"),
    ({"controls": "np.log(x4)"}, r"controls names 'x4'"),
    ({"controls": "np.log(x3)"}, r"log\(x3\).*NaN or infinite"),
    ({"controls": "x1 +* x2"}, r"controls=.*not a valid formula"),
    ({"controls": "y ~ x1"}, r"right of ~"),
    ({"controls": "y"}, r"'y' is the outcome, yet a formula uses it"),
    ({"controls": "lag(x3)"}, r"across participants"),
    ({"controls": "frobnicate(x3)"}, r"could not be evaluated"),
    ({"controls": 3}, r"neither a formula nor a list"),
    ({"moderators": "I(x1 - x1.mean())"}, r"depends on the other rows.*center\(\)"),
    ({"moderators": "x1 + I(2*x1)"}, r"collinear"),
    ({"cov_type": "jacknife"}, r"cov_type='jacknife'.*Did you mean 'jackknife'"),
    ({"weights": "Optimal"}, r"weights='Optimal'.*Did you mean 'optimal'"),
    ({"missing": "omit"}, r"missing='omit'.*'raise', 'drop'"),
    ({"controls_by_study": "False"}, r"controls_by_study='False'.*True or False"),
    ({"internal": "new"}, r"internal study 'new'.*labels 0, 1"),
    ({"internal": [1]}, r"not a label"),
    ({"reference": 5}, r"reference=5 is not an arm"),
    ({"p_r": 60}, r"p_r is 60.*0.6"),
    ({"p_r": "60%"}, r"p_r is '60%'"),
    ({"p_r": "x1 + x2"}, r"p_r uses 'x2', which is not among the moderators"),
    ({"p_s": "x1 + x3"}, r"p_s uses 'x3', which is not among the shared_moderators"),
    ({"cv": 1}, r"cv=1"),
    ({"n_jobs": 0}, r"n_jobs=0"),
    ({"outcome_model": "x1"}, r"not a regressor.*`controls`"),
    ({"outcome_model": LogisticRegression()}, r"not a regressor"),
    ({"density_ratio_model": LinearRegression()}, r"does not give probabilities"),
    ({"propensity_model": LogisticRegression}, r"an instance"),
]


@pytest.mark.parametrize(("parameters", "message"), PARAMETERS)
def test_bad_parameters(df, parameters, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(make(PETWCLS, **parameters), df)


ARGUMENTS = [
    (lambda d: {"y": "yy"}, r"y names 'yy'.*Did you mean 'y'"),
    (lambda d: {"groups": "userid"}, r"groups names 'userid'.*Did you mean 'user_id'"),
    (lambda d: {"A": d["a"].to_numpy()[1:]}, r"A has length \d+ but X has \d+ rows"),
    (
        lambda d: {"y": d["y"].sample(frac=1, random_state=0)},
        r"y is a Series.*another order.*Reindex",
    ),
    (lambda d: {"p_h": 60}, r"p_h is 60.*0.6"),
    (lambda d: {"p_h": "60%"}, r"p_h is '60%'.*0.6"),
    (lambda d: {"p_h": 1.0}, r"strictly between"),
    (lambda d: {"availability": "place"}, r"'place'\) holds 'home'.*0/1"),
    (lambda d: {"availability": np.zeros(len(d))}, r"No row is available"),
    (lambda d: {"study": None}, r"needs an external study"),
]


@pytest.mark.parametrize(("arguments", "message"), ARGUMENTS)
def test_bad_arguments(df, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(DRWCLS, df, **arguments(df))


@pytest.mark.parametrize(
    ("p_h", "message"),
    [
        ({0: 0.4, 1: 0.3, 2: 0.4}, r"sum to 1.1, not 1"),
        (arm_columns(3) | {0: 0.2}, r"sum to .* not 1 in \d+ rows"),
        ({0: 0.5, 1: 0.5}, r"arms of A are 0, 1, 2"),
        (0.3, r"mapping from each arm"),
    ],
)
def test_bad_probabilities_of_three_arms(p_h, message):
    with pytest.raises(ValueError, match=message):
        fit(PWCLS, small_trial(n_arms=3), p_h=p_h)


@pytest.mark.parametrize(
    ("kept", "role"), [("y", "'y' is the outcome"), ("a", "'a' is the treatment")]
)
@pytest.mark.parametrize("form", [lambda s: s, np.asarray])
def test_y_or_a_among_the_default_features_never_reaches_a_learner(df, kept, role, form):
    X = df[["x1", "x2", kept]]
    with pytest.raises(ValueError, match=role + ".*among the features"):
        PWCLS(outcome_model=polynomial(1)).fit(
            X, form(df["y"]), form(df["a"]), df["study"], groups=df["user_id"]
        )


def test_a_transformed_outcome_among_the_default_features(df):
    with pytest.raises(ValueError, match="'y' is the outcome"):
        WCLS().fit(df[["x1", "y"]], np.arcsinh(df["y"]), df["a"], groups=df["user_id"])


@pytest.mark.parametrize("method", TILTING)
@pytest.mark.parametrize("column", ["place", "smoker"])
def test_a_level_that_an_external_study_lacks(df, method, column):
    df.loc[df["study"] == 0, ["place", "smoker"]] = ["home", 0]
    with pytest.raises(ValueError, match=rf"'{column}' has the level .* not in study 0.*PWCLS"):
        fit(make(method, shared_moderators=f"x1 + {column}"), df)


@pytest.mark.parametrize(
    "controls", ["C(row)", "name", "C(user_id):C(third):place", "bs(x1, df=50):bs(x2, df=50)"]
)
def test_a_wide_design_is_refused_before_it_is_built(controls):
    frame = small_trial(200, 200)
    frame = frame.assign(
        row=frame.index, third=frame.index % 3, name=[f"n{i}" for i in frame.index]
    )
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"controls would have [\d,]+ columns, more than .* 2,000"):
        fit(make(WCLS, pooled=True, controls=controls), frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000 * len(frame) / 10


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("X", "message"),
    [
        (
            {"x1": [0], "place": ["hom"]},
            r"'place' has the level 'hom', unseen.*Did you mean 'home'",
        ),
        ({"x1": [np.nan], "place": ["home"]}, r"'x1' is missing"),
        ({"x1": [0]}, r"moderators names 'place', which is not a column"),
        ({"x1": ["low"], "place": ["home"]}, r"'x1' held numbers"),
    ],
)
def test_bad_rows_to_predict(df, method, X, message):
    model = fit(make(method, moderators="x1 + place"), df)
    with pytest.raises(ValueError, match=message):
        model.predict(pd.DataFrame(X))
