import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmrt import EMEE, PEMEE
from skmrt.datasets import make_binary_mrt
from skmrt.equations import solve
from skmrt.exceptions import EstimationError
from tests.support import assert_same, fit, logistic, make

pytestmark = pytest.mark.parametrize("method", [EMEE, PEMEE])


@pytest.mark.parametrize("outcome", ["binary", "count"])
def test_finds_the_truth_where_naive_pooling_does_not(method, outcome):
    data = make_binary_mrt(1000, [1000, 1000], outcome=outcome, random_state=0)
    model = make(method, internal="internal").fit(**data.arguments)
    naive = make(EMEE, internal="internal", pooled=True).fit(**data.arguments)
    assert (np.abs(model.coef_ - data.coef) < 3 * model.stderr_).all()
    assert abs(naive.coef_[0] - data.coef[0]) > 6 * naive.stderr_[0]


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("ratio", [1e-3, 1e3])
def test_the_solver_reaches_extreme_ratios_in_any_unit(method, df, scale, ratio):
    expected = fit(method, df)
    model = fit(method, df.assign(event=df["event"] * scale * ratio ** df["a"]))
    assert_allclose(model.coef_, expected.coef_ + np.array([np.log(ratio), 0]), rtol=1e-8)
    assert_allclose(model.stderr_, expected.stderr_, rtol=0.05)


def test_summary_shows_relative_risks(method, df):
    model = fit(method, df)
    summary = model.summary(alpha=0.1)
    risks = summary.table.filter(like="relative_risk")
    assert_allclose(risks, np.exp(np.c_[model.coef_, model.conf_int(0.1)]))
    assert "Relative risk, with 90% intervals" in str(summary)


def test_a_logistic_learner_is_stacked(method, df):
    learned = fit(make(method, propensity_model=logistic()), df, p_h=None)
    assert_same(learned, fit(make(method, propensity_model="x1 + x2 + x3"), df, p_h=None))


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (lambda d: d["event"] * d["a"], "no events in arm 0 where study is 1"),
        (lambda d: d["event"] * (1 - d["a"]), "no events in arm 1 where study is 1"),
        (lambda d: 0, "0 on every row in use. With no events"),
        (
            lambda d: d["event"].mask((d["place"] == "work") & (d["a"] == 1), 0),
            "arm 1 where column 'place' is 'work'",
        ),
        (lambda d: d["event"] - 1, "is negative in"),
    ],
)
def test_outcomes_with_no_relative_risk(method, df, event, message):
    with pytest.raises(ValueError, match=message):
        fit(make(method, moderators="place", controls="smoker"), df.assign(event=event(df)))


def test_non_convergence_is_an_error(method, df, monkeypatch):
    monkeypatch.setattr(solve, "MOST_STEPS", 2)
    with pytest.raises(EstimationError, match="did not converge"):
        fit(method, df)
