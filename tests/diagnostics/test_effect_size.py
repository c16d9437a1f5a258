import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from examples.validation._scenarios import ROLES, awkward, trial
from skmrt import DCEE, EMEE, PWCLS, WCLS
from skmrt.diagnostics import effect_size
from skmrt.planning import Plan
from skmrt.plotting import plot_effect_size
from tests.support import COLUMNS, arm_columns, fit, make, small_trial


def within_arms(rows, p_bar, weight=1.0):
    weight = weight * np.where(rows["a"], p_bar / rows["p_h"], (1 - p_bar) / (1 - rows["p_h"]))
    fit = smf.wls("y ~ a", rows, weights=weight).fit()
    return np.sqrt(np.average(fit.resid**2, weights=weight))


@pytest.mark.parametrize("method", [WCLS, PWCLS])
def test_it_is_the_effect_over_the_internal_standard_deviation_within_arms(df, method):
    model = make(method, moderators="smoker")
    found = effect_size(model, df, **COLUMNS)
    inside = df[df["study"] == 1]
    sd = [within_arms(rows, inside["p_h"].mean()) for _, rows in inside.groupby("smoker")]
    assert_allclose(found["outcome_sd"], sd)
    assert_allclose(found["estimate"], fit(model, df).predict({"smoker": [0, 1]}) / sd)


def test_the_standard_error_allows_for_the_standard_deviation(df):
    model, ids = WCLS("x1", controls="x3", cov_type="sandwich"), df.query("study == 1")["user_id"]

    def first(**more):
        return effect_size(model, df, **COLUMNS, **more).iloc[0]

    moved = [
        [first(sample_weight=1 + h * (df["user_id"] == i))["estimate"] for h in (1e-3, -1e-3)]
        for i in ids.unique()
    ]
    assert_allclose(first()["stderr"], np.linalg.norm(np.diff(moved)) / 2e-3, rtol=1e-4)


def test_a_known_curve_is_found_and_drawn():
    data = Plan(days=20, per_day=5, effect=0.3).make_data(300)(0)
    y = data.y + (np.exp(data.X["day"].to_numpy() / 20) - 1) * (data.y - 0.3 * data.A)
    found = effect_size(WCLS("day"), **data.arguments | {"y": y})
    assert (abs(found["estimate"] - 0.3 / np.exp(found.index / 20)) < 3 * found["stderr"]).all()
    assert_allclose(plot_effect_size(found).lines[0].get_ydata(), found["estimate"])


def test_a_bound_scales_with_the_effect_and_each_arm_has_a_row():
    df, given = small_trial(n_arms=3), COLUMNS | {"p_h": arm_columns(3)}
    model = make(PWCLS, moderators="1", max_discrepancy=1)
    found = effect_size(model, df, **given)
    assert_allclose(found["max_bias"] * found["outcome_sd"], model.fit(df, **given).max_bias_)


@pytest.mark.parametrize(("model", "message"), [(EMEE(), "no unit"), (DCEE(), "DCEE")])
def test_other_kinds_of_effect_are_refused(df, model, message):
    with pytest.raises(TypeError, match=message):
        effect_size(model, df, **COLUMNS)


def test_missing_outcomes_are_weighted_for_in_the_standard_deviation_and_the_means(df):
    df = df.query("study == 1").reset_index(drop=True)
    df["seen"] = 1 * (np.random.default_rng(0).random(len(df)) < np.where(df["smoker"], 0.4, 0.9))
    df["y"] = (df["y"] + 500 + 200 * df["smoker"]).where(df["seen"] == 1)
    model = WCLS(controls="1", missing="weight", missingness_model="smoker")
    seen = df[df["seen"] == 1]
    weight = 1 / smf.logit("seen ~ smoker + a", df).fit(disp=0).predict(seen)
    sd = effect_size(model, df, **COLUMNS)["outcome_sd"]
    assert_allclose(sd, within_arms(seen, df["p_h"].mean(), weight))
    weight /= np.where(seen["a"], seen["p_h"], 1 - seen["p_h"])
    means = smf.wls("y ~ 0 + C(a)", seen, weights=weight).fit().params
    assert_allclose(fit(model, df).outcome_means_, means)


def test_the_standard_deviation_is_the_internal_studys_about_its_mean():
    frame, given = awkward(0), ROLES | {"availability": "free"}
    frame["y"] += 50 * frame["study"]
    models = (WCLS("0 + day", controls="w", internal=0, pooled=p) for p in (False, True))
    through_origin, pooled = (effect_size(model, frame, **given)["outcome_sd"] for model in models)
    assert through_origin.between(1, 2).all()
    assert_allclose(pooled, through_origin)


def test_a_probability_that_follows_a_strong_predictor_does_not_shrink_it():
    frame = trial(0, None, {"n": 400, "effect": lambda d: 0})["X"]
    frame["p"] = np.where(frame["home"], 0.9, 0.1)
    frame["a"] = 1 * (np.random.default_rng(1).random(len(frame)) < frame["p"])
    frame["y"] += 4 * frame["home"]
    sd = effect_size(WCLS(controls="1", internal=0), frame, **ROLES)["outcome_sd"]
    assert_allclose(sd, frame["y"].std(), rtol=0.03)
