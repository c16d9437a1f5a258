"""Borrowing under a bound on the discrepancy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.linear_model import LinearRegression

from examples.validation._scenarios import COMMON, arguments, drifted, usual
from skmrt import PEMEE, PWCLS, WCLS, MetaEstimator, compare
from skmrt.datasets import make_binary_mrt, make_mrt
from skmrt.plotting import plot_effect, plot_forest
from skmrt.simulation import evaluate
from tests.support import assert_same, ignoring


def bounded(bound, **parameters):
    return PWCLS("x", "x + home", **COMMON | parameters, max_discrepancy=bound)


@pytest.fixture(scope="module")
def data():
    return arguments(drifted(0))


@pytest.fixture(scope="module")
def model(data):
    return bounded(0.05).fit(**data)


def folded(value, row, df):
    """P(|t + b/SE| >= value/SE), by scipy's own t."""
    t = stats.t(df, row["max_bias"], row["stderr"])
    return t.sf(value) + t.cdf(-value)


def test_every_interval_and_test_allows_for_the_bias(model):
    table = model.summary(alpha=0.1).table
    assert_allclose(table["max_bias"], model.max_bias_)
    assert (model.max_bias_ > 0.3 * model.stderr_).all()
    assert_allclose(model.conf_int(0.1), table[["lower", "upper"]])
    contrast = model.contrast("Intercept + 2*x", 0.1)
    for _, row in pd.concat([table, contrast]).iterrows():
        assert_allclose(folded(row["upper"] - row["estimate"], row, model.df_), 0.1)
        assert_allclose(folded(abs(row["estimate"]), row, model.df_), row["pvalue"])
    band = model.predict_interval({"x": [2.0]}, 0.1)
    assert_allclose(band, contrast[band.columns])
    assert_allclose(model.wald_test("x").pvalue, table.loc["x", "pvalue"], rtol=0.05)
    greater = model.conf_int(alternative="greater")["lower"]
    usual_limit = model.coef_ - stats.t.isf(0.05, model.df_) * model.stderr_
    assert_allclose(greater, usual_limit - model.max_bias_)
    one_sided = model.summary(alternative="greater").table["pvalue"]
    assert_allclose(one_sided, stats.t.sf(model.coef_, model.df_, model.max_bias_, model.stderr_))
    assert_allclose(compare({"b": model}, 0.1)[table.columns], table)


def test_a_joint_test_and_a_band_allow_for_the_bias(model):
    joint = model.wald_test(["Intercept", "x"])
    worst = np.max(model.max_bias_ / model.stderr_) ** 2
    assert joint.pvalue >= stats.ncf.sf(joint.statistic / 2, 2, model.df_, worst)
    band = model.predict_interval({"x": np.linspace(-2, 2, 9)}, simultaneous=True)
    quantile = (band["upper"] - band["estimate"] - band["max_bias"]) / band["stderr"]
    assert_allclose(quantile, quantile.mean())
    assert quantile.mean() > stats.t.isf(0.025, model.df_)


def test_plots_and_simulations_use_the_same_intervals(model):
    limits = model.conf_int().loc["x"].to_numpy()
    drawn = plot_forest({"b": model}, "x").collections[0].get_segments()[0][:, 0]
    assert_allclose(drawn, limits)
    x, y = plot_effect(model, "x").collections[0].get_paths()[0].vertices.T
    assert_allclose(y.max(), model.predict_interval({"x": x})["upper"].max())
    table = evaluate({"b": bounded(0.05)}, lambda seed: drifted(0), 2)
    assert_allclose(table["width"], np.ptp(model.conf_int().to_numpy(), axis=1))


@ignoring("PrecisionWarning", "MisfitWarning", "DiscrepancyWarning")  # with no noise
@pytest.mark.parametrize("term", [0, 1])
def test_the_bound_is_sharp(term):
    """The worst δ is found, and refitted at the same λ, by plain least squares."""
    data = drifted(0)
    df = pd.concat([drifted(s)["X"].assign(id=lambda d, s=s: d.id + 200 * s) for s in range(8)])
    model = bounded(0.02).fit(**arguments(data) | {"X": df})
    outside, weight = (df.study == 1).to_numpy(), model.borrowing_.item()
    f = np.column_stack([np.ones(len(df)), df.x, df.home])
    gamma = np.linalg.lstsq(f[~outside, :2], f[~outside])[0]
    w = np.where(outside, weight, 1)
    delta = outside * (f @ np.linalg.solve(f.T * w @ f, gamma[term]))
    delta *= 0.02 / np.sqrt(np.mean(delta[outside] ** 2))
    refit = PWCLS("x", "x + home", **COMMON, controls_by_study=True)
    coefs = [
        refit.fit(df, df.a * effect, "a", "study", groups="id", p_h="p", sample_weight=w).coef_
        for effect in (usual(df), usual(df) + delta)
    ]
    assert 0.1 < weight < 0.9
    assert_allclose((coefs[1] - coefs[0])[term], model.max_bias_[term], rtol=0.02)


def test_the_weight_minimises_the_working_length(data, model):
    df = data["X"]
    f, outside = np.column_stack([np.ones(len(df)), df.x, df.home]), df.study == 1
    inner, outer = (0.25 * f[rows].T @ f[rows] for rows in (~outside, outside))
    gamma = np.linalg.lstsq(f[~outside, :2], f[~outside])[0]
    first = WCLS("x + home", **COMMON, pooled=True).fit(**data)
    phi = np.trace((inner + outer) @ first.cov_) / 3

    def lengths(weight):
        K = gamma @ np.linalg.inv(inner + weight * outer)
        se = np.sqrt(phi * np.diag(K @ (inner + weight**2 * outer) @ K.T))
        bias = 0.05 * weight * np.sqrt(outside.sum() * 0.25 * np.diag(K @ outer @ K.T))
        return se * stats.foldnorm.isf(0.05, bias / se)

    best = optimize.minimize_scalar(lambda w: np.mean(lengths(w) / lengths(0)), bounds=(0, 1))
    assert_allclose(model.borrowing_.item(), best.x, rtol=0.02)


def test_the_ends_of_the_range(data):
    none = bounded(np.inf).fit(**data)
    alone = bounded(None).fit(**data | {"X": data["X"].query("study == 0")})
    assert none.borrowing_.item() == 0
    assert_allclose(none.conf_int(), alone.conf_int(), rtol=0.01)
    fixed = bounded(np.inf, p_r=0.5).fit(**data)
    assert_same(fixed, alone.set_params(p_r=0.5).fit(**data | {"X": data["X"].query("study == 0")}))
    exact = bounded(0).fit(**data)
    assert exact.borrowing_.item() == 1
    assert not exact.max_bias_.any()


def test_each_study_has_its_own_bound():
    model = bounded({1: 0.02, 2: 0.2}).fit(**arguments(drifted(0, n_external=2)))
    assert model.borrowing_[1] > 0.5 > 0.1 > model.borrowing_[2]
    text = " ".join(str(model.summary()).split())
    assert "root mean square" in text
    assert f"{model.borrowing_[1]:.2f}"[:3] in text


@pytest.mark.parametrize(
    ("parameters", "changes"),
    [
        ({"outcome_model": LinearRegression()}, {}),
        ({"propensity_model": "w"}, {"p_h": None}),
        ({"variance_model": "auto"}, {}),
    ],
)
def test_other_options_borrow_about_as_much(data, model, parameters, changes):
    other = bounded(0.05, **parameters).fit(**data | changes)
    assert_allclose(other.max_bias_, model.max_bias_, rtol=0.15)
    assert_allclose(other.conf_int(), model.conf_int(), atol=0.5 * model.stderr_.min())


@pytest.mark.parametrize(
    ("method", "data", "bound"),
    [
        (PEMEE, make_binary_mrt(40, 160, random_state=0), 0.1),
        (PEMEE, make_binary_mrt(40, 160, n_arms=3, random_state=0), 0.1),
        (PWCLS, make_mrt(50, 200, n_arms=3, random_state=0), 2),
    ],
)
def test_a_shift_at_the_bound_moves_no_estimate_by_more_than_its_worst_bias(method, data, bound):
    model = method("x1", "x1 + x2", max_discrepancy=bound).fit(**data.arguments)
    weight = np.where(data.study == 1, 1, model.borrowing_.item())
    off = bound * (data.study == 0) * (data.A > 0)
    coefs = [
        method("x1", "x1 + x2", controls_by_study=True)
        .fit(**data.arguments | {"y": y}, sample_weight=weight)
        .coef_
        for y in (data.y, data.y * np.exp(off) if method is PEMEE else data.y + off)
    ]
    share = np.abs(coefs[1] - coefs[0]) / model.max_bias_
    assert 0.3 < share.max() < 1


@pytest.mark.parametrize(
    ("bound", "message"),
    [
        (-0.1, "0 or more"),
        (np.nan, "0 or more"),
        ("0.1", "0 or more"),
        ({}, "missing for 1"),
        ({1: 0.1, 7: 0.1}, "names 7"),
        ({1: -1}, r"max_discrepancy\[1\]"),
    ],
)
def test_bad_bounds(data, bound, message):
    with pytest.raises(ValueError, match=message):
        bounded(bound).fit(**data)


def test_a_bound_needs_something_to_borrow_from(data):
    with pytest.raises(ValueError, match="nothing to borrow from"):
        bounded(0.1).fit(**data | {"X": data["X"].query("study == 0")})


def test_a_bounded_member_is_refused(data, model):
    own = WCLS("x", **COMMON)
    with pytest.raises(ValueError, match="max_discrepancy"):
        MetaEstimator([("own", own), ("bounded", bounded(0.05))]).fit(**data)
    with pytest.raises(ValueError, match="max_discrepancy"):
        MetaEstimator.from_fitted([("own", own.fit(**data)), ("bounded", model)])


def test_equivalent_participants():
    """An equal second study is worth as many participants again."""
    data = make_mrt(300, 0, random_state=0).arguments
    data |= {"y": np.random.default_rng(0).normal(size=len(data["y"])), "study": data["groups"] % 2}
    fits = {"own": WCLS().fit(**data), "both": PWCLS("1", "1").fit(**data)}
    found = compare(fits)["equivalent_participants"]
    assert_allclose(found["own"], 150)
    assert_allclose(found["both"], 300, rtol=0.2)
