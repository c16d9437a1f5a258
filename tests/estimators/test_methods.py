"""What each method promises, against a known truth or another method."""

import gc
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmrt import AWCLS, DRWCLS, ETWCLS, PETWCLS, PWCLS, WCLS, MetaEstimator
from skmrt.datasets import make_mrt
from skmrt.exceptions import (
    ConstantProbabilityWarning,
    DiscrepancyWarning,
    MisfitWarning,
    TiltBiasWarning,
)
from tests.support import (
    ADDITIVE,
    METHODS,
    POOLING,
    arm_columns,
    assert_same,
    fit,
    make,
    polynomial,
    rough_tilt,
    small_trial,
)


def z_scores(model, truth):
    return np.abs(model.coef_ - truth) / model.stderr_


def without_noise(data):
    """Remove the part of y that the treatment does not touch, so that a bias stands out."""
    frame = data.frame
    return frame.assign(y=frame["y"] - 0.4 * frame["x3"] ** 3 + 1.5 * frame["x1"] * frame["x2"])


@pytest.mark.parametrize("n_arms", [2, 3])
def test_unconstrained_a_equals_p(n_arms):
    frame = small_trial(n_arms=n_arms)
    p_h = arm_columns(3) if n_arms == 3 else "p_h"
    fixed = dict.fromkeys(range(n_arms), 1 / n_arms)
    # An estimated p_r leaves a difference of higher order under the jackknife.
    settings = [("sandwich", None, 1e-9), ("jackknife", fixed, 1e-9), ("jackknife", None, 1e-3)]
    for cov_type, p_r, rtol in settings:
        parameters = {"shared_moderators": "x1*x2 + place", "cov_type": cov_type, "p_r": p_r}
        a, p = (fit(make(method, **parameters), frame, p_h=p_h) for method in (AWCLS, PWCLS))
        assert_allclose(a.coef_, p.coef_, rtol=1e-9)
        assert_allclose(a.stderr_, p.stderr_, rtol=rtol)
        assert_allclose(np.kron(np.eye(n_arms - 1), a.gamma_) @ a.shared_coef_, a.coef_)


def test_zeros_of_gamma_by_term_or_column(df):
    def gamma(zeros):
        return fit(make(AWCLS, shared_moderators="x2 + place", gamma_zeros=zeros), df).gamma_

    found = gamma({"place": "x1", "x2": ["Intercept", "x1"]})
    shares = df.query("study == 1")["place"].value_counts(normalize=True)
    assert_allclose(
        found, [[1, 0, 0, shares["other"], shares["work"]], [0, 1, 0, 0, 0]], atol=1e-12
    )
    assert np.count_nonzero(gamma({"place[T.work]": ["x1"]})[1]) == 3


def test_a_log_link_equals_poisson_regression(df):
    import statsmodels.api as sm

    df["count"] = np.random.default_rng(0).poisson(300 * np.exp(0.3 * df["x1"]))
    model = fit(make(AWCLS, shared_moderators="count", links={"count": "log"}), df)
    own = df.query("study == 1")
    glm = sm.GLM(own["count"], sm.add_constant(own["x1"]), sm.families.Poisson()).fit()
    assert_allclose(model.gamma_[:, 2], glm.params, rtol=1e-8)
    assert_allclose(
        model.predict(own), np.c_[np.ones(len(own)), own["x1"], glm.mu] @ model.shared_coef_
    )


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"gamma_zeros": {"x1": ["x1"]}}, "'x1', which is not a shared moderator outside"),
        ({"gamma_zeros": {"x2": ["x3"]}}, "'x3', which is not among the moderators"),
        ({"gamma_zeros": ["x2"]}, "not a mapping"),
        ({"links": {"x2": "logit"}}, "outside 0 to 1"),
        ({"links": {"x2": "logistic"}}, "Did you mean 'logit'"),
    ],
)
def test_bad_constraints(df, parameters, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(make(AWCLS, **parameters), df)


class TestDoubleRobustness:
    @pytest.fixture
    def frame(self):
        """x2 is normal with another mean and variance, and the effect is quadratic in it."""
        frame = make_mrt(4000, 4000, n_times=10, random_state=0).frame
        rng, inside = np.random.default_rng(1), frame["study"]
        frame["x2"] = np.where(inside, 0.8, 1.2) * rng.normal(size=len(frame)) + 0.5 * inside
        effect = frame["x1"] + frame["x2"] ** 2
        return frame.assign(y=frame["x1"] + frame["a"] * effect + rng.normal(size=len(frame)))

    truth = (0.8**2 + 0.5**2, 1)
    right, wrong = "x1 + x2 + I(x2**2)", "x1 + x2"

    @rough_tilt
    def test_only_the_tilt_is_wrong(self, frame):
        models = {"shared_moderators": self.right, "density_ratio_model": self.wrong}
        dr = fit(make(DRWCLS, **models), frame)
        assert max(z_scores(m, self.truth).max() for m in (dr, dr.components_["external"])) < 3
        with pytest.warns(TiltBiasWarning):
            assert z_scores(fit(make(ETWCLS, **models), frame), self.truth)[0] > 6

    def test_only_the_s_model_is_wrong(self, frame):
        dr = fit(make(DRWCLS, shared_moderators=self.wrong, density_ratio_model=self.right), frame)
        assert max(z_scores(m, self.truth).max() for m in (dr, dr.components_["external"])) < 3
        with pytest.warns(MisfitWarning), pytest.warns(DiscrepancyWarning):
            projected = fit(make(PWCLS, shared_moderators=self.wrong), frame)
        assert z_scores(projected, self.truth)[0] > 6


@pytest.mark.parametrize("method", ADDITIVE)
@pytest.mark.parametrize("design", [{"n_arms": 3}, {"n_external": [300, 300]}, {"c": 0.3}])
@pytest.mark.filterwarnings("ignore::skmrt.exceptions.OverlapWarning")
def test_no_bias_in_other_designs(method, design):
    data = make_mrt(**{"n_internal": 300, "n_external": 300, "random_state": 0} | design)
    model = make(method, internal=data.internal)
    if "density_ratio_model" in model.get_params():
        model.set_params(density_ratio_model="bs(x1, df=3, degree=2) * bs(x2, df=3, degree=2)")
    model.fit(**data.arguments | {"y": without_noise(data)["y"].to_numpy()})
    assert z_scores(model, data.coef).max() < 3.5


def test_naive_pooling_is_biased():
    data = make_mrt(random_state=0)
    assert z_scores(fit(make(WCLS, pooled=True), without_noise(data)), data.coef).min() > 10


@pytest.mark.parametrize("method", POOLING)
def test_an_observational_study_beside_a_randomized_one(method):
    data = make_mrt(300, 600, b=0, random_state=0)
    frame, outside = data.frame, data.study == 0
    rng = np.random.default_rng(1)
    frame.loc[outside, "a"] = rng.binomial(1, 1 / (1 + np.exp(-0.2 * frame["x3"][outside])))
    frame["y"] = 2 * frame["x3"] + frame["a"] * (1 + 2 * frame["x1"]) + rng.normal(size=len(frame))
    frame["p_h"] = frame["p_h"].mask(outside)
    model = fit(make(method, shared_moderators="x1", controls="x1", propensity_model="x3"), frame)
    assert z_scores(model, data.coef).max() < 3.5
    assert "estimated in study 0 by logistic regression on x3" in str(model.summary())
    with pytest.warns(DiscrepancyWarning):
        confounded = fit(model.set_params(propensity_model="1"), frame)
    assert z_scores(confounded, data.coef)[0] > 6


@rough_tilt
def test_p_h_defaults_to_one_constant_per_study(df):
    share = df.groupby("study")["a"].transform("mean").to_numpy()
    with pytest.warns(ConstantProbabilityWarning, match="propensity_model='1'"):
        model = fit(PETWCLS, df, p_h=None)
    assert_allclose(model.components_["projected"].coef_, fit(PWCLS, df, p_h=share).coef_)
    assert_same(fit(make(PETWCLS, propensity_model="1"), df, p_h=None), model)


def test_p_s_follows_p_r(df):
    assert_same(fit(make(PWCLS, p_r=0.3), df), fit(make(PWCLS, p_r={0: 0.7, 1: 0.3}, p_s=0.3), df))
    assert not np.allclose(
        fit(make(PWCLS, p_r=0.3), df).coef_, fit(make(PWCLS, p_r=0.3, p_s=0.6), df).coef_
    )


@pytest.mark.parametrize("method", METHODS)
@rough_tilt
def test_a_fitted_estimator_keeps_participants_not_rows(method):
    def size(n_times):
        frame = make_mrt(15, 15, n_times=n_times, random_state=0).frame
        model = make(method, moderators="center(x1)")
        if "outcome_model" in model.get_params():
            model.set_params(outcome_model=polynomial(1))
        fit(model, frame.assign(event=frame["y"] > 4))
        return len(pickle.dumps(model)) - len(pickle.dumps(model.warnings_))

    assert size(600) < 1.02 * size(30)


@rough_tilt
def test_the_rows_are_freed_without_the_garbage_collector():
    data = make_mrt(20, 20, n_times=2000, random_state=0)
    model = MetaEstimator([("a", make(AWCLS)), ("b", make(PETWCLS))]).fit(**data.arguments)
    gc.disable()
    tracemalloc.start()
    try:
        model.fit(**data.arguments)
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert kept < 8 * len(data.y)
