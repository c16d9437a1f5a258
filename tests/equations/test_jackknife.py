import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from skmrt import PWCLS, WCLS
from skmrt.exceptions import SingleParticipantWarning
from tests.support import assert_same, few_people, fit, make


@pytest.mark.parametrize("lone_control", [False, True])
def test_equals_refitting_without_each_participant(df, lone_control):
    df["own"] = (df["user_id"] == 3) * df["x3"] ** 2 * lone_control
    parameters = {"pooled": True, "p_r": 0.4, "controls": "x2 + x3 + own"}
    model = fit(make(WCLS, **parameters), df)
    for (_, user), phi in model.influence_.iterrows():
        without = fit(make(WCLS, **parameters), df[df["user_id"] != user])
        assert_allclose(phi, model.coef_ - without.coef_, atol=1e-9)


def test_sandwich_equals_statsmodels(df):
    df["c"] = df["a"] - 0.4
    weights = np.where(df["a"], 0.4 / df["p_h"], 0.6 / (1 - df["p_h"]))
    theirs = smf.wls("y ~ x1 + x2 + x3 + c + c:x1", df, weights=weights).fit(
        cov_type="cluster", cov_kwds={"groups": df["user_id"], "use_correction": False}
    )
    ours = fit(make(WCLS, pooled=True, p_r=0.4, cov_type="sandwich"), df)
    assert_allclose(ours.coef_, theirs.params[-2:], rtol=1e-10)
    assert_allclose(ours.cov_, theirs.cov_params().iloc[-2:, -2:], rtol=1e-10)


@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife"])
@pytest.mark.parametrize("method", [WCLS, PWCLS])
@few_people
def test_an_effect_column_that_rests_on_one_participant_is_named(df, method, cov_type):
    df["rare"] = df["user_id"] == 3
    with pytest.warns(SingleParticipantWarning, match="'rare' rests on one participant"):
        model = fit(make(method, moderators="x1 + rare", cov_type=cov_type), df)
    assert np.isfinite(model.stderr_).all()
    assert "rests on one" in " ".join(str(model.summary()).split())


@pytest.mark.parametrize("control", ["I(2*x2 - x3)", "constant", "external_only"])
def test_a_collinear_control_is_dropped_harmlessly(df, control):
    df = df.assign(constant=7.0, external_only=(1 - df["study"]) * df["x3"] ** 2)
    model = fit(make(WCLS, controls=f"x1 + x2 + x3 + {control}"), df)
    assert_same(model, fit(WCLS, df))
    assert "as collinear" in str(model.summary())
