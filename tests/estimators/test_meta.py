import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge

from skmrt import AWCLS, DRWCLS, EMEE, ETWCLS, PEMEE, PETWCLS, PWCLS, WCLS, MetaEstimator
from skmrt.fitting import analysis
from skmrt.inputs.user_data import UserData
from skmrt.nuisance import columns
from tests.reference import Stack
from tests.support import COLUMNS, assert_same, fit, make, polynomial, rough_tilt


def meta(*members, **parameters):
    return MetaEstimator([(f"m{j}", member) for j, member in enumerate(members)], **parameters)


@rough_tilt
def test_equals_the_papers_formula_on_one_stacked_system(df):
    stack, inside = Stack(df), df["study"].to_numpy(float)
    f_r, f_s, g = stack.design("x1"), stack.design("x1", "x2"), stack.design("x1", "x2", "x3")
    known = np.c_[1 - df["p_h"], df["p_h"]]
    own, p = (
        stack.probabilities("own", stack.design(), inside),
        stack.probabilities("p", stack.design()),
    )
    stack.wcls("w", g, f_r, own, lambda t: known, lambda t: inside)
    tau, _ = stack.wcls("s", g, f_s, p, lambda t: known, lambda t: 1)
    stack.project("r", f_r, p, tau, lambda t: inside)
    stack.wcls("e", g, f_r, p, lambda t: known, stack.tilt("o", f_s, inside, 1 - inside))
    beta = np.concatenate([stack.theta[name][-2:] for name in "wre"])
    phi = np.hstack([stack.influence(name, "sandwich")[:, -2:] for name in "wre"])
    precision, ones = np.linalg.inv(phi.T @ phi), np.tile(np.eye(2), (3, 1))
    cov = np.linalg.inv(ones.T @ precision @ ones)
    weights = cov @ ones.T @ precision
    misfit = beta - ones @ weights @ beta

    members = [make(WCLS), make(PWCLS), make(ETWCLS, include_internal=False)]
    model = fit(meta(*(member.set_params(cov_type="sandwich") for member in members)), df)
    assert_allclose(model.coef_, weights @ beta, rtol=1e-8)
    assert_allclose(model.cov_, cov, rtol=1e-8)
    assert_allclose(np.hstack(list(model.weights_.values())), weights, atol=1e-8)
    test, statistic = model.agreement_test_, misfit @ precision @ misfit
    assert_allclose(
        [test.statistic, test.df, test.pvalue], [statistic, 4, stats.chi2.sf(statistic, 4)]
    )


@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife"])
@pytest.mark.parametrize("weights", ["optimal", "kronecker"])
@pytest.mark.parametrize("pair", [(PWCLS, AWCLS), (AWCLS, PWCLS), (WCLS, WCLS), (PETWCLS, PETWCLS)])
def test_equal_members_give_that_estimate(df, pair, weights, cov_type):
    members = [make(method, cov_type=cov_type) for method in pair]
    model, first = fit(meta(*members, weights=weights), df), fit(members[0], df)
    assert_allclose(model.coef_, first.coef_, rtol=1e-9)
    assert_allclose(model.stderr_, first.stderr_, rtol=1e-9)
    assert model.df_ == first.df_
    assert (model.agreement_test_.df, model.agreement_test_.pvalue) == (0, 1)


@pytest.mark.parametrize("weights", ["optimal", "kronecker", "equal"])
@rough_tilt
def test_pet_is_the_combination_of_its_parts(df, weights):
    parts = [make(WCLS), make(PWCLS), make(ETWCLS, include_internal=False)]
    model = fit(meta(*(part.set_params(p_r=0.4) for part in parts), weights=weights), df)
    pet = fit(make(PETWCLS, p_r=0.4, weights=weights), df)
    assert_same(model, pet)
    assert_allclose(sum(w @ pet.components_[k].coef_ for k, w in pet.weights_.items()), pet.coef_)


def test_fitted_and_frozen_members_are_matched_by_participant(df):
    expected = fit(meta(make(WCLS), make(PWCLS)), df)
    own = fit(WCLS, df[df["study"] == 1].sample(frac=1, random_state=0), study=None)
    pooled = fit(PWCLS, df)
    combined = MetaEstimator.from_fitted([("own", own), ("pooled", pooled)])
    assert_same(combined, expected)
    assert combined.influence_.index.equals(pooled.influence_.index)
    assert_same(fit(clone(meta(FrozenEstimator(own), make(PWCLS))), df), expected)
    fit(pooled, df[df["user_id"] > 4])
    assert_allclose(combined.named_estimators_["pooled"].coef_, expected.components_["m1"].coef_)
    assert_allclose(combined.predict(df), expected.predict(df))


def test_members_may_order_their_terms_differently(df):
    pairs = [("x1 + smoker", other) for other in ("x1 + smoker", "smoker + x1")]
    assert_same(
        *(fit(meta(make(WCLS, moderators=a), make(PWCLS, moderators=b)), df) for a, b in pairs)
    )


def test_members_may_drop_different_rows(df):
    df["extra"] = df["x3"].pow(2).mask(df.index % 9 == 0)
    members = make(WCLS, controls="extra", missing="drop"), make(PWCLS)
    assert fit(meta(*members), df).agreement_test_.df == 2


def test_relative_risks_combine_with_each_other(df):
    model = fit(meta(make(EMEE), make(PEMEE)), df, y="event")
    assert_allclose(model.summary().table["relative_risk"], np.exp(model.coef_))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d: fit(EMEE, d), "scale: a difference against a log relative risk"),
        (lambda d: fit(PWCLS, d, y="event"), "outcome: 'y' against 'event'"),
        (
            lambda d: fit(PWCLS, d.assign(y=d["y"] + d["a"] * (d.index < 9))),
            "outcome: other values",
        ),
        (lambda d: fit(make(PWCLS, moderators="x2"), d), "moderators: 'Intercept', 'x1' against"),
        (lambda d: fit(make(PWCLS, internal=0), d), "internal study: 1 against 0"),
        (lambda d: fit(make(PWCLS, cov_type="sandwich"), d), "cov_type: 'jackknife' against"),
        (lambda d: fit(PWCLS, d.astype({"user_id": str})), "participants: .*count as independent"),
        (lambda d: fit(PWCLS, d.assign(x1=d["x1"] * 7)), "moderators: other values of 'x1'"),
    ],
)
def test_members_with_different_targets_are_refused(df, other, message):
    with pytest.raises(ValueError, match="'a' and 'b' differ in " + message):
        MetaEstimator.from_fitted({"a": fit(WCLS, df), "b": other(df)})


@pytest.mark.parametrize(
    ("estimators", "message"),
    [
        ([], "no members"),
        ([WCLS(), PWCLS()], r"\(name, estimator\)"),
        ([("a", WCLS()), ("a", PWCLS())], "unique"),
        ([("a__b", WCLS())], "'__'"),
        ([("a", Ridge())], "not an instance of a skmrt estimator"),
    ],
)
def test_bad_members(df, estimators, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(MetaEstimator(estimators), df)


def test_from_fitted_names_an_unfitted_member(df):
    with pytest.raises(NotFittedError, match="'b', a PWCLS, is not fitted"):
        MetaEstimator.from_fitted([("a", fit(WCLS, df)), ("b", PWCLS())])


def test_nested_parameters_and_dropped_members(df):
    model = meta(make(WCLS), make(PWCLS, outcome_model=Ridge()))
    model.set_params(m0="drop", m1__outcome_model__alpha=3.0)
    assert model.get_params()["m1__outcome_model__alpha"] == 3
    assert_same(fit(clone(model), df), fit(make(PWCLS, outcome_model=Ridge(3.0)), df))


@rough_tilt
def test_shared_work_is_done_once(df, monkeypatch):
    calls = []

    def count(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(name) or original(*a, **k))

    for name in ("fit_tilt", "learn_outcome", "fit_propensity", "fit_centring"):
        count(analysis, name)
    count(UserData, "_build")
    count(columns, "encode")
    members = [
        make(m, outcome_model=polynomial(2), propensity_model="1")
        for m in (PWCLS, ETWCLS, DRWCLS, PETWCLS)
    ]
    model = meta(*members, weights="equal").fit(df, **COLUMNS | {"p_h": None})
    assert calls.count("encode") == 4  # the constant, R, S and the controls
    assert len(calls) - 4 == len(set(calls)) - 1 == 5
    assert_same(model.estimators_[3], fit(members[3], df, p_h=None))
