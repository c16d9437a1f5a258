import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmrt import DCEE, EMEE, PWCLS, WCLS
from skmrt.diagnostics import effect_size
from skmrt.planning import Plan
from skmrt.plotting import plot_effect_size
from tests.support import COLUMNS, arm_columns, fit, make, small_trial


def within_arms(rows):
    return np.sqrt(np.mean((rows["y"] - rows.groupby("a")["y"].transform("mean")) ** 2))


@pytest.mark.parametrize("method", [WCLS, PWCLS])
def test_it_is_the_effect_over_the_internal_standard_deviation_within_arms(df, method):
    model = make(method, moderators="smoker")
    found = effect_size(model, df, **COLUMNS)
    sd = [within_arms(rows) for _, rows in df[df["study"] == 1].groupby("smoker")]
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


def test_missing_outcomes_are_no_part_of_the_standard_deviation(df):
    df = df.query("study == 1").assign(y=lambda rows: (rows["y"] + 500).mask(rows.index % 4 == 0))
    model = WCLS(controls="1", missing="weight", missingness_model="1")
    sd = effect_size(model, df, **COLUMNS)["outcome_sd"]
    assert_allclose(sd, within_arms(df.dropna()), rtol=0.02)
