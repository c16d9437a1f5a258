"""Every method's analytic influence against numerical derivatives of one explicit stack."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.linear_model import GammaRegressor
from sklearn.naive_bayes import GaussianNB

from skmrt import AWCLS, DRWCLS, EMEE, ETWCLS, PEMEE, PETWCLS, PWCLS, WCLS
from skmrt.borrowing.tradeoff import Tradeoff
from skmrt.equations import clusters
from skmrt.equations import stack as stacks
from skmrt.fitting import slopes
from tests.reference import Stack
from tests.support import (
    METHODS,
    arm_columns,
    assert_same,
    fit,
    logistic,
    make,
    polynomial,
    rough_tilt,
    small_trial,
)

pytestmark = pytest.mark.parametrize("cov_type", ["sandwich", "jackknife"])
FORMULAS = {"p_r": "x1", "p_s": "x1 + x2", "propensity_model": "x2 + x3"}


def check(stack, name, cov_type, ours):
    size = len(ours.coef_)
    phi = stack.influence(name, cov_type)[:, -size:]
    assert_allclose(ours.coef_, stack.theta[name][-size:], rtol=1e-8)
    assert_allclose(ours.cov_, phi.T @ phi, rtol=1e-7)
    if hasattr(ours, "influence_"):
        assert_allclose(ours.influence_.sort_index(level="participant"), phi, atol=1e-8)


class Setting:
    """Three studies, with p_h, p_r and p_s all estimated."""

    def __init__(self, n_arms=2, y="y"):
        self.frame = frame = small_trial(14, [12, 11], n_arms=n_arms)
        self.stack = stack = Stack(frame, y)
        self.inside, *self.outside = (
            (frame["study"] == label).to_numpy(float) for label in frame["study"].unique()
        )
        self.f_r, self.f_s = stack.design("x1"), stack.design("x1", "x2")
        self.g = stack.design("x1", "x2", "x3")
        self.p_h = stack.probabilities("p_h", np.c_[stack.design("x2", "x3"), *self.outside])
        self.p_r = stack.probabilities("p_r", self.f_r)
        self.p_s = stack.probabilities("p_s", self.f_s)
        self.everyone, self.internal = lambda t: np.ones(len(frame)), lambda t: self.inside

    def by_study(self, columns):
        return np.hstack([columns * study[:, None] for study in (self.inside, *self.outside)])

    def shared(self, g=None):
        g = self.g if g is None else g
        return self.stack.wcls("s", g, self.f_s, self.p_s, self.p_h, self.everyone)

    def odds(self, j):
        return self.stack.tilt(f"tilt{j}", self.f_s, self.inside, self.outside[j])

    def fit(self, method, **parameters):
        return fit(make(method, internal="internal", **FORMULAS | parameters), self.frame, p_h=None)


@pytest.mark.parametrize("n_arms", [2, 3])
@rough_tilt
def test_wcls_projection_and_tilts(cov_type, n_arms):
    s = Setting(n_arms)
    tau, _ = s.shared()
    s.stack.project("projected", s.f_r, s.p_r, tau, s.internal)
    s.stack.wcls("internal", s.g, s.f_r, s.p_r, s.p_h, s.internal)
    for j in (0, 1):
        s.stack.wcls(f"external[external{j + 1}]", s.g, s.f_r, s.p_r, s.p_h, s.odds(j))
    check(s.stack, "projected", cov_type, s.fit(PWCLS, cov_type=cov_type))
    for method, n_components in ((ETWCLS, 3), (PETWCLS, 4)):
        components = s.fit(method, cov_type=cov_type).components_
        assert len(components) == n_components
        for name, component in components.items():
            check(s.stack, name, cov_type, component)


@pytest.mark.parametrize("n_arms", [2, 3])
def test_doubly_robust_components(cov_type, n_arms):
    s = Setting(n_arms)
    stack, (tau, error) = s.stack, s.shared()

    def add(name, rows):
        def e(t):
            scale = rows(t) * stack.weight(s.p_r, s.p_h, t) * error(t)
            return scale[:, None] * (stack.a - s.p_r(t))[:, 1:]

        stack.project(name, s.f_r, s.p_r, tau, s.internal, e)

    add("internal", s.internal)
    for j in (0, 1):
        add(f"external[external{j + 1}]", s.odds(j))
    for name, component in s.fit(DRWCLS, cov_type=cov_type).components_.items():
        check(stack, name, cov_type, component)


def test_controls_by_study(cov_type):
    s = Setting()
    tau, _ = s.shared(np.hstack([s.g * rows[:, None] for rows in (s.inside, *s.outside)]))
    s.stack.project("r", s.f_r, s.p_r, tau, s.internal)
    check(s.stack, "r", cov_type, s.fit(PWCLS, cov_type=cov_type, controls_by_study=True))


@pytest.mark.parametrize("zeros", [None, {"x2": ["x1"]}])
def test_gamma_with_a_link_and_a_zero(cov_type, zeros, df):
    stack, inside = Stack(df), df["study"].to_numpy(float)
    f_r, f_s = stack.design("x1"), stack.design("x1", "x2", "smoker")
    p = stack.probabilities("p", f_r)
    known = np.c_[1 - df["p_h"], df["p_h"]]
    stack.wcls("s", stack.design("x1", "x2", "smoker", "x3"), f_s, p, lambda t: known, lambda t: 1)

    def regress(name, z, response, mean=lambda eta: eta):
        def equation(t):
            return z * (inside * p(t).prod(axis=1) * (response(t) - mean(z @ t[name])))[:, None]

        stack.add(name, z.shape[1], equation)

    def expit(eta):
        return 1 / (1 + np.exp(-eta))

    regress("x2", f_r[:, : 1 if zeros else 2], lambda t: f_s[:, 2])
    regress("smoker", f_r, lambda t: f_s[:, 3], expit)
    regress("linear", f_r, lambda t: expit(f_r @ t["smoker"]))
    grid = np.array([[1, -1.0], [1, 0.0], [1, 2.0]])

    def derived(t):
        x2, beta = np.append(t["x2"], 0)[:2], t["s"][-4:]
        means = np.c_[grid, grid @ x2, expit(grid @ t["smoker"])]
        return np.r_[np.c_[np.eye(2), x2, t["linear"]] @ beta, means @ beta]

    values = derived(stack.theta)
    phi = sum(
        stack.influence(name, cov_type) @ stack._derivative(derived, name).T for name in stack.theta
    )
    if cov_type == "jackknife":  # coef_ is the product Γβ_s, which is followed exactly
        moves = {name: stack.influence(name, cov_type) for name in stack.theta}
        for i in range(len(phi)):
            phi[i, :2] = (values - derived({n: stack.theta[n] - moves[n][i] for n in moves}))[:2]
    model = make(
        AWCLS, shared_moderators="x1 + x2 + smoker", p_r="x1", cov_type=cov_type,
        gamma_zeros=zeros, links={"smoker": "logit"},
    )  # fmt: skip
    band = fit(model, df).predict_interval({"x1": grid[:, 1]})
    assert_allclose(np.r_[model.coef_, band["estimate"]], values, rtol=1e-8)
    assert_allclose(np.r_[model.stderr_, band["stderr"]], np.linalg.norm(phi, axis=0), rtol=1e-7)
    assert_allclose(model.gamma_[:, 3], stack.theta["smoker"], rtol=1e-8)


def project_risk(s, tau, untreated):
    def gap(t, own):
        return untreated(t)[:, None] * (np.exp(tau(t) - own) - 1)

    s.stack.gaps("r", s.f_r, s.p_r, gap, s.internal)


@rough_tilt
@pytest.mark.parametrize("n_arms", [2, 3])
def test_relative_risks(cov_type, n_arms):
    s = Setting(n_arms, y="event")
    stack = s.stack
    stack.emee("pooled", s.g, s.f_r, s.p_r, s.p_h, s.everyone)
    tau = stack.emee("s", s.g, s.f_s, s.p_s, s.p_h, s.everyone)
    project_risk(s, tau, lambda t: stack.weight(s.p_s, s.p_h, t) * stack.as_untreated(tau(t)))
    check(stack, "r", cov_type, s.fit(PEMEE, cov_type=cov_type))
    pooled = make(
        EMEE, internal="internal", pooled=True, p_r="x1", propensity_model="x2 + x3",
        cov_type=cov_type,
    )  # fmt: skip
    check(stack, "pooled", cov_type, fit(pooled, s.frame, p_h=None))


def out_of_fold(model, frame, learners, predict):
    fold = model.folds_.droplevel("study")[frame["user_id"]].to_numpy()
    return np.choose(fold, [predict(learner) for learner in learners])


def learned_pseudo_outcomes(s, model, **options):
    X = s.frame[["x1", "x2", "x3"]]
    designs = [
        np.c_[s.g, out_of_fold(model, s.frame, learners, lambda m: m.predict(X))]
        for learners in model.outcome_model_.values()
    ]
    return s.stack.pseudo_outcomes(designs, s.p_h, **options)


@rough_tilt
@pytest.mark.parametrize("n_arms", [2, 3])
def test_orthogonal_relative_risks(cov_type, n_arms):
    s = Setting(n_arms, y="event")
    model = s.fit(PEMEE, cov_type=cov_type, outcome_model=polynomial(2))
    pseudo = learned_pseudo_outcomes(s, model)

    def untreated(t, effects):
        return np.c_[pseudo(t)[:, 0], pseudo(t)[:, 1:] * np.exp(-effects)]

    def gap(t, effects):
        return untreated(t, effects)[:, 1:] - pseudo(t)[:, :1]

    tau = s.stack.gaps("s", s.f_s, s.p_s, gap, s.everyone)
    project_risk(s, tau, lambda t: (s.p_s(t) * untreated(t, tau(t))).sum(axis=1))
    check(s.stack, "r", cov_type, model)


@rough_tilt
@pytest.mark.parametrize("learner", [None, polynomial(2)])
def test_missing_outcomes(cov_type, learner):
    s = Setting()
    hidden = np.random.default_rng(0).random(len(s.frame)) < 0.35 - 0.1 * s.frame["a"]
    s.frame["y"] = s.frame["y"].mask(hidden)
    s.stack.y = s.frame["y"].to_numpy()
    observed = s.stack.observed(s.by_study(np.c_[s.g, s.frame["a"]]))
    model = s.fit(PWCLS, cov_type=cov_type, missing="weight", outcome_model=learner)
    if learner is None:
        tau, _ = s.stack.wcls("s", s.g, s.f_s, s.p_s, s.p_h, observed)
    else:
        each = learned_pseudo_outcomes(s, model, observed=observed)
        tau = s.stack.project("s", s.f_s, s.p_s, lambda t: np.diff(each(t)), s.everyone)
    s.stack.project("r", s.f_r, s.p_r, tau, s.internal)
    check(s.stack, "r", cov_type, model)


def test_a_recalibrated_propensity(cov_type, df):
    frame = df[df["study"] == 1]
    model = fit(make(WCLS, propensity_model=GaussianNB(), cov_type=cov_type), frame, p_h=None)
    stack, X = Stack(frame), frame[["x1", "x2", "x3"]]
    raw = out_of_fold(model, frame, model.propensity_model_, lambda m: m.predict_proba(X)[:, 1])
    g, p = stack.design(*X), stack.probabilities("p", stack.design())
    logit = np.log(np.maximum(raw, 0.01) / np.maximum(1 - raw, 0.01))
    each = stack.pseudo_outcomes([g, g], stack.probabilities("p_h", np.c_[g, logit]))
    stack.project("r", stack.design("x1"), p, lambda t: np.diff(each(t)), lambda t: g[:, 0])
    check(stack, "r", cov_type, model)


@rough_tilt
@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.parametrize("controls_by_study", [False, True])
def test_the_weights_of_a_bound_are_held_fixed(cov_type, n_arms, controls_by_study, monkeypatch):
    monkeypatch.setattr(slopes, "_TOLERATED", np.inf)  # so that the option alone decides
    s = Setting(n_arms)
    bounds = {"external1": 3, "external2": 6}
    model = s.fit(
        PWCLS, cov_type=cov_type, max_discrepancy=bounds, controls_by_study=controls_by_study
    )
    assert model.borrowing_.between(0, 1, inclusive="neither").all()
    weights = s.inside + model.borrowing_.to_numpy() @ s.outside
    s.p_h = s.stack.probabilities("own p_h", s.by_study(s.stack.design("x2", "x3")))
    s.p_r = s.stack.probabilities("own p_r", s.f_r, s.inside)
    s.p_s = s.stack.probabilities("own p_s", s.f_s, s.inside)
    g = s.by_study(s.g) if controls_by_study else np.c_[s.g, *s.outside]
    tau, _ = s.stack.wcls("s", g, s.f_s, s.p_s, s.p_h, lambda t: weights)
    s.stack.project("r", s.f_r, s.p_r, tau, s.internal)
    check(s.stack, "r", cov_type, model)


def test_the_weights_of_a_variance_model_are_held_fixed(cov_type):
    s = Setting()
    stack, g, z = s.stack, np.c_[s.g, *s.outside], np.c_[s.f_s, *s.outside]
    spread = np.sqrt((1 / s.p_h(stack.theta)).sum(axis=1))
    weights = np.ones(len(g))
    for name in ("first", "second"):
        _, error = stack.wcls(name, g, s.f_s, s.p_s, s.p_h, lambda t, w=weights: w)
        size = np.abs(error(stack.theta)) * spread
        size = np.maximum(size, size.mean() / 1000)
        fitted = GammaRegressor(alpha=0, solver="newton-cholesky", tol=1e-14).fit(z[:, 1:], size)
        fitted = fitted.predict(z[:, 1:])
        v = np.maximum(fitted, np.quantile(fitted, 0.01, method="inverted_cdf")) ** 2
        weights = 1 / (s.p_s(stack.theta).prod(axis=1) * v)
    tau, _ = stack.wcls("s", g, s.f_s, s.p_s, s.p_h, lambda t: weights)
    stack.project("r", s.f_r, s.p_r, tau, s.internal)
    check(stack, "r", cov_type, s.fit(PWCLS, cov_type=cov_type, variance_model="x1 + x2"))


@pytest.mark.parametrize("n_arms", [2, 3])
@rough_tilt
def test_orthogonal_equations(cov_type, n_arms):
    s = Setting(n_arms)
    stack, model = s.stack, s.fit(DRWCLS, cov_type=cov_type, outcome_model=polynomial(2))
    each = learned_pseudo_outcomes(s, model)

    def pseudo(t):
        return each(t)[:, 1:] - each(t)[:, :1]

    tau = stack.project("s", s.f_s, s.p_s, pseudo, s.everyone)
    stack.project("internal", s.f_r, s.p_r, pseudo, s.internal)
    odds = s.odds(0)
    stack.project("tilted", s.f_r, s.p_r, pseudo, odds)
    stack.project(
        "augmented", s.f_r, s.p_r, tau, s.internal,
        lambda t: odds(t)[:, None] * stack.variance(s.p_r(t), pseudo(t) - tau(t)),
    )  # fmt: skip
    tilted = s.fit(ETWCLS, cov_type=cov_type, outcome_model=polynomial(2))
    check(stack, "internal", cov_type, model.components_["internal"])
    check(stack, "augmented", cov_type, model.components_["external[external1]"])
    check(stack, "tilted", cov_type, tilted.components_["external[external1]"])


def test_a_cross_fitted_tilt_takes_the_doubly_robust_form(cov_type, df):
    et, dr = (
        fit(make(method, density_ratio_model=GaussianNB(), cov_type=cov_type), df)
        for method in (ETWCLS, DRWCLS)
    )
    assert_same(et.components_["external"], dr.components_["external"])


@pytest.mark.parametrize("n_arms", [2, 3])
def test_penalised_logistic_regression(cov_type, n_arms):
    frame = small_trial(n_arms=n_arms).query("study == 1")
    stack, C = Stack(frame), 0.02
    g, p = stack.design("x1", "x2", "x3"), stack.probabilities("p", stack.design())
    between = np.eye(n_arms - 1) - (1 / n_arms if n_arms > 2 else 0)
    p_h = stack.probabilities("p_h", g, penalty=np.kron(between, np.diag([0, 1, 1, 1]) / C))
    stack.wcls("r", g, stack.design("x1"), p, p_h, lambda t: 1)
    model = make(WCLS, propensity_model=logistic(1 / C), cov_type=cov_type)
    check(stack, "r", cov_type, fit(model, frame, p_h=None))
    theirs = logistic(1 / C, tol=1e-10).fit(frame[["x1", "x2", "x3"]], frame["a"])
    assert_allclose(model.propensity_model_[0].coef_, theirs.coef_, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@rough_tilt
def test_batches_do_not_matter(cov_type, method, df, monkeypatch):
    whole = fit(make(method, cov_type=cov_type), df)
    monkeypatch.setattr(clusters, "_BATCH_ROWS", 25)
    assert_same(fit(make(method, cov_type=cov_type), df), whole)


def test_known_probabilities_of_three_arms(cov_type):
    frame = small_trial(n_arms=3)
    stack, known = Stack(frame), frame.filter(like="p_h_").to_numpy()
    p = stack.probabilities("p", stack.design())
    g = stack.design("x1", "x2", "x3")
    stack.wcls("r", g, stack.design("x1"), p, lambda t: known, lambda t: 1)
    model = make(WCLS, pooled=True, cov_type=cov_type)
    check(stack, "r", cov_type, fit(model, frame, p_h=arm_columns(3)))


@pytest.mark.parametrize("n_arms", [2, 3])
def test_kept_sums_give_the_fit_that_fresh_passes_give(cov_type, n_arms, monkeypatch):
    frame = small_trial(14, [12, 11], n_arms=n_arms)
    model = make(PWCLS, internal="internal", max_discrepancy=2, cov_type=cov_type)
    given, passes = {"p_h": arm_columns(3)} if n_arms == 3 else {}, []
    terms = stacks.Block._terms
    monkeypatch.setattr(stacks.Block, "_terms", lambda *a: passes.append(1) or terms(*a))
    # Rounding decides where the search for λ stops, so λ is fixed and its inputs are compared.
    measured = []

    def best_lambdas(self, dispersions):
        measured.append(np.append(dispersions, [source.noise.std() for source in self.sources]))
        return np.array([1, 0.7, 0.2])

    monkeypatch.setattr(Tradeoff, "best_lambdas", best_lambdas)

    def fitted(can_hold):
        passes.clear()
        monkeypatch.setattr(clusters.Clusters, "can_hold", lambda self, width: can_hold)
        with warnings.catch_warnings(action="ignore"):
            return fit(clone(model), frame, **given), len(passes)

    (kept, few), (fresh, many) = fitted(True), fitted(False)
    assert_same(kept, fresh)
    np.testing.assert_allclose(*measured, rtol=1e-8)
    assert many - few >= 3 * 3  # two for the jackknives and one to solve again, in each study
