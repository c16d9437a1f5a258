from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skmrt import DRWCLS, PEMEE, PETWCLS, PWCLS, WCLS, compare
from skmrt.inference.curve import sup_t_quantile
from skmrt.inference.degrees import satterthwaite_df
from tests.support import METHODS, arm_columns, few_people, fit, make, rough_tilt, small_trial


@pytest.mark.parametrize("method", METHODS)
def test_a_contrast_equals_a_refit_with_the_moderator_recoded(df, method):
    model = make(method, moderators="smoker")
    contrast = fit(model, df).contrast([1, 1])
    recoded = fit(model, df.assign(smoker=1 - df["smoker"])).summary().table
    assert_allclose(contrast.iloc[0], recoded.loc["Intercept"], rtol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife"])
@pytest.mark.parametrize("alpha", [0.05, 0.2])
@rough_tilt
def test_every_output_follows_cov_type_and_alpha(df, method, cov_type, alpha):
    model = fit(make(method, cov_type=cov_type), df)
    phi = model.influence_.to_numpy()
    assert_allclose(model.cov_, phi.T @ phi)
    assert_allclose(model.stderr_**2, np.diag(model.cov_))
    limits = np.array(stats.t.interval(1 - alpha, model.df_, model.coef_, model.stderr_)).T
    table = model.summary(alpha).table
    for found in (
        model.conf_int(alpha),
        table,
        model.contrast(np.eye(2), alpha),
        compare({0: model}, alpha),
    ):
        assert_allclose(found[["lower", "upper"]], limits)
    band = model.predict_interval({"x1": [0, 2]}, alpha)
    assert_allclose(band, model.contrast([[1, 0], [1, 2]], alpha)[band.columns])
    assert_allclose(table["pvalue"], 2 * stats.t.sf(abs(model.coef_) / model.stderr_, model.df_))
    assert model.wald_test("x1").pvalue == pytest.approx(table.loc["x1", "pvalue"])
    assert f"{cov_type}, clustered" in str(model.summary())


@pytest.mark.parametrize(
    ("L", "matrix", "constant"),
    [
        ("Intercept + 10*x1", [[1, 0, 0, 10]], 0),
        ("-x1*2 + 1e-3*Intercept", [[0.001, 0, 0, -2]], 0),
        ("(place[T.work]+place[T.other])/2 - Intercept", [[-1, 0.5, 0.5, 0]], 0),
        ("`place[T.work]` = place[T.other]", [[0, -1, 1, 0]], 0),
        ("x1 = -1.5", [[0, 0, 0, 1]], -1.5),
        ("Intercept + -2*x1", [[1, 0, 0, -2]], 0),
        ("x1 * -2", [[0, 0, 0, -2]], 0),
        (["x1", "Intercept"], [[0, 0, 0, 1], [1, 0, 0, 0]], 0),
        ("x1 = 0, Intercept = 0", [[0, 0, 0, 1], [1, 0, 0, 0]], 0),
        ({"x1": 3, "Intercept": 1}, [[1, 0, 0, 3]], 0),
        (pd.DataFrame({"x1": [1], "Intercept": [2]}), [[2, 0, 0, 1]], 0),
    ],
)
def test_forms_of_a_contrast(df, L, matrix, constant):
    model, matrix = fit(make(WCLS, moderators="place + x1"), df), np.array(matrix)
    value, cov = matrix @ model.coef_ - constant, matrix @ model.cov_ @ matrix.T
    assert_allclose(model.contrast(L)[["estimate", "stderr"]], np.c_[value, np.sqrt(np.diag(cov))])
    test, wald = model.wald_test(L), value @ np.linalg.solve(cov, value)
    assert_allclose([test.statistic, test.df], [wald, len(matrix)])
    assert test.pvalue == pytest.approx(stats.f.sf(wald / len(matrix), len(matrix), model.df_))


@few_people
def test_contrasts_take_any_coefficients_name():
    frame = small_trial(n_arms=3).rename(columns={"x2": "a - b"})
    model = fit(WCLS("bs(x1, df=3) + `a - b`", controls="1"), frame, p_h=arm_columns(3))
    assert_allclose(model.contrast(list(model.coef_names_))["estimate"], model.coef_)
    assert model.contrast("2:a - b - 1:a - b")["estimate"].item() == pytest.approx(
        model.coef_[9] - model.coef_[4]
    )


def test_redundant_restrictions_count_once(df):
    model = fit(WCLS, df)
    test = model.wald_test(["x1", "Intercept", "x1 + Intercept"])
    assert (test.statistic, test.df) == (pytest.approx(model.wald_test(np.eye(2)).statistic), 2)


@pytest.mark.parametrize(
    ("L", "message"),
    [
        ("intercept", "names 'intercept'.*Did you mean 'Intercept'"),
        ("x10", "names 'x10'"),
        ("x1*Intercept", "not a linear combination"),
        ("x1 +", "not a linear combination"),
        ("", "not a linear combination"),
        ([1, 2, 3], "2 coefficients"),
        ([0, 0], "all zero"),
        ([np.nan, 1], "NaN"),
        (["x1 = 1", "x1 = 2"], "cannot all hold"),
    ],
)
def test_bad_contrasts(df, L, message):
    with pytest.raises(ValueError, match=message):
        fit(WCLS, df).wald_test(L)


@pytest.mark.parametrize("alpha", [0, 95, "0.05"])
def test_bad_alpha(df, alpha):
    with pytest.raises(ValueError, match=r"alpha=.*between 0 and 1"):
        fit(WCLS, df).conf_int(alpha)


@pytest.mark.parametrize("rank", [2, 5])
def test_the_simultaneous_quantile_against_simulation(rank):
    rng = np.random.default_rng(0)
    loadings = np.vander(np.linspace(-1, 2, 25), rank)
    units = loadings / np.linalg.norm(loadings, axis=1)[:, None]
    draws = np.abs(units @ rng.normal(size=(rank, 200_000))).max(axis=0)
    draws /= np.sqrt(rng.chisquare(12, len(draws)) / 12)
    assert np.mean(draws > sup_t_quantile(loadings, 12, 0.05)) == pytest.approx(0.05, abs=0.002)


def test_a_simultaneous_band_is_wider_except_at_one_point(df):
    model = fit(PWCLS, df)
    pointwise, band = (model.predict_interval(df[5:], simultaneous=flag) for flag in (False, True))
    assert (band["lower"] < pointwise["lower"]).all()
    assert band.index.equals(df.index[5:])
    assert_allclose(model.predict_interval(df[5:6], simultaneous=True), pointwise[:1])


def test_a_marginal_effect_needs_no_column(df):
    model = fit(make(PWCLS, moderators="1"), df)
    assert_allclose(model.predict(df[[]]), np.full(len(df), model.coef_[0]))


def test_predictions_with_three_arms():
    frame = small_trial(n_arms=3)
    model = fit(DRWCLS, frame, p_h=arm_columns(3))
    assert_allclose(
        model.predict(frame), np.c_[np.ones(len(frame)), frame["x1"]] @ model.coef_.reshape(2, 2).T
    )
    band = model.predict_interval({"x1": [0.0]})
    assert_allclose(band.loc[2].iloc[0], model.summary().table.loc["2:Intercept", band.columns])


def test_degrees_of_freedom_are_welchs_for_a_difference_of_means():
    rng = np.random.default_rng(0)
    samples = rng.normal(size=8), 3 * rng.normal(size=20)
    phi = np.concatenate([(x - x.mean()) / np.sqrt(len(x) * (len(x) - 1)) for x in samples])
    found = satterthwaite_df(phi[:, None], np.repeat([0, 1], [8, 20]))
    assert found == pytest.approx(stats.ttest_ind(*samples, equal_var=False).df)


def test_kronecker_weights_cost_degrees_of_freedom(df):
    assert fit(make(PETWCLS, weights="kronecker"), df).df_ == 20 - 2 - 2


def test_the_summary_reports_the_data_and_assumptions(df):
    df["on"] = (df.index >= 30) | (df["a"] == 1)
    text = " ".join(str(fit(PETWCLS, df, availability="on").summary()).split())
    off = (~df["on"]).sum()
    assert f"1 internal 20 {df['study'].sum() - off} {off} 0" in text
    for phrase in ("known, column p_h", "same in every study", "Agreement test", "projected x1"):
        assert phrase in text


def test_users_text_stays_text_in_html(df):
    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)

        def handle_data(self, data):
            cells.append(data)

    tags, cells = set(), []
    frame = df.rename(columns={"x1": "<b>x</b>", "x2": "$a_b$", "y": "<i>y</i>"})
    frame["study"] = frame["study"].map({0: "<script>", 1: "a&amp;b"})
    model = PETWCLS(["<b>x</b>", "$a_b$"], "1", controls="1", internal="a&amp;b")
    html = fit(model, frame, y="<i>y</i>").summary()._repr_html_()
    Reader().feed(html)
    assert {"<b>x</b>", "$a_b$", "<i>y</i>", "<script>", "a&amp;b"} <= set(cells)
    assert not tags & {"b", "i", "script"}
    assert "mathjax_ignore" in html


def test_compare(df):
    own, pooled = fit(WCLS, df), fit(make(PWCLS, moderators="x1 + smoker"), df)
    table = compare({"own": own, "pooled": pooled})
    assert_allclose(table["relative_stderr"], [1, 1, *(pooled.stderr_[:2] / own.stderr_), np.nan])
    assert_allclose(table.loc["pooled", "estimate"], pooled.coef_)
    with pytest.raises(ValueError, match="one table for each scale"):
        compare({"own": own, "risk": fit(PEMEE, df)})
