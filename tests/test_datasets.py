import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from skmrt.datasets import make_binary_mrt, make_mrt


@pytest.mark.parametrize("study", [0, 1])
def test_the_distributions_are_those_of_the_authors_example(huch, study):
    ours = make_mrt(random_state=0).frame.query(f"study == {study}")
    theirs = huch[huch["internal"] == study]
    for column in ("x1", "x2", "x3", "p_h", "y"):
        assert stats.ks_2samp(ours[column], theirs[column]).statistic < 0.035


def test_the_model_is_the_papers():
    frame = make_mrt(2000, 2000, b=2, shift=3, random_state=0).frame
    terms = "x1 + x1:x2 + I(x3**3) + a + a:x1 + a:x2 + a:I(1 - study)"
    fit = smf.ols(f"y ~ {terms}", frame).fit()
    assert_allclose(fit.params, [4, 2, -1.5, 0.4, 1, 2, 2, 3], atol=0.04)
    noise = fit.resid.to_numpy().reshape(-1, 20)
    assert_allclose(np.cov(noise[:, 0], noise[:, 1]), [[4 / 3, 2 / 3], [2 / 3, 4 / 3]], atol=0.08)


@pytest.mark.parametrize(("b", "c"), [(-3, 0), (0, 0), (2, 0.3)])
def test_coef_is_the_projection_of_the_effect(b, c):
    data = make_mrt(20_000, 0, b=b, c=c, random_state=0)
    effect = 1 + 2 * data.X["x1"] + b * data.X["x2"]
    assert_allclose(np.polyfit(data.X["x1"], effect, 1)[::-1], data.coef, atol=0.05)


@pytest.mark.parametrize("outcome", ["binary", "count"])
def test_coef_is_the_weighted_log_ratio_of_means(outcome):
    data = make_binary_mrt(30_000, 0, outcome=outcome, random_state=0)
    frame = data.frame.assign(y=data.y / np.where(data.A, data.p_h, 1 - data.p_h))
    totals = np.log(frame.groupby(["x1", "a"])["y"].sum().unstack())
    assert_allclose(totals[1] - totals[0], np.cumsum(data.coef), atol=0.015)


@pytest.mark.parametrize("maker", [make_mrt, make_binary_mrt])
def test_sizes_and_seeds(maker):
    data = maker(3, [4, 5], n_times=2, random_state=1)
    assert data.study.value_counts().to_dict() == {"internal": 6, "external1": 8, "external2": 10}
    assert data.frame.equals(maker(3, [4, 5], n_times=2, random_state=1).frame)
    with pytest.raises(ValueError, match="n_external=-1"):
        maker(3, -1)
