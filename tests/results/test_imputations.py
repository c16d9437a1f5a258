import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skmrt import EMEE, PWCLS, WCLS, ExternalEffect, pool_imputations
from skmrt.exceptions import MissingDataWarning
from tests.support import fit, make


def fits(df, method=WCLS, **parameters):
    draws = np.random.default_rng(0).normal(0, 20, (4, len(df)))
    return [fit(make(method, **parameters), df.assign(y=df["y"] + draw)) for draw in draws]


def test_rubins_rules_with_barnard_and_rubins_degrees_of_freedom(df):
    models = fits(df)
    tables = [model.contrast("Intercept + 2*x1").iloc[0] for model in models]
    estimates = [table["estimate"] for table in tables]
    between = 1.25 * np.var(estimates, ddof=1)
    total = np.mean([table["stderr"] ** 2 for table in tables]) + between
    share, complete = between / total, models[0].df_
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    df = 1 / (share**2 / 3 + 1 / observed)
    upper = np.mean(estimates) + stats.t.isf(0.025, df) * np.sqrt(total)
    pooled = pool_imputations(models)
    found = pooled.contrast("Intercept + 2*x1").iloc[0]
    assert_allclose(found[["stderr", "df", "upper"]], [np.sqrt(total), df, upper])
    assert_allclose(pooled.predict_interval({"x1": [2]})["upper"], upper)
    assert "Rubin" in str(pooled.summary())


@pytest.mark.filterwarnings("ignore::skmrt.exceptions.PrecisionWarning")
def test_the_worst_bias_is_kept(df):
    models = fits(df, PWCLS, max_discrepancy=2)
    expected = np.mean([model.max_bias_ for model in models], axis=0)
    assert_allclose(pool_imputations(models).max_bias_, expected)


def test_fits_of_different_targets_are_refused(df):
    first = fit(WCLS, df)
    for other, message in [
        (first, "same fit twice"),
        (fit(make(WCLS, moderators="x2"), df), "differ in"),
        (fit(EMEE, df), "differ in method"),
        (fit(WCLS, df, y="event"), "differ in outcome"),
        (fit(WCLS, df[df["user_id"] != 1]), "differ in participants"),
    ]:
        with pytest.raises(ValueError, match=message):
            pool_imputations([first, other])
    with pytest.raises(ValueError, match="two or more"):
        pool_imputations([first])


def test_the_fraction_of_missing_information_is_rubins(df):
    models = fits(df)
    pooled = pool_imputations(models)
    between = 1.25 * np.var([model.coef_ for model in models], axis=0, ddof=1)
    r = between / np.mean([model.stderr_**2 for model in models], axis=0)
    expected = (r + 2 / (pooled.summary().table["df"] + 3)) / (r + 1)
    assert_allclose(pooled.missing_information_, expected)
    assert f"{expected.iloc[0]:.2f} for Intercept" in str(pooled.summary())


def test_a_pooled_band_keeps_the_worst_bias(df):
    pooled = pool_imputations(fits(df, PWCLS, max_discrepancy=3))
    band, contrast = pooled.predict_interval({"x1": [2.0]}), pooled.contrast([1, 2])
    assert contrast["max_bias"].item() > 0.1 * contrast["stderr"].item()
    assert_allclose(band, contrast[["estimate", "stderr", "lower", "upper", "max_bias"]])


@pytest.mark.parametrize("missing", ["drop", "weight"])
def test_the_incomplete_data_is_no_imputation(df, missing):
    incomplete = fit(make(WCLS, missing=missing), df.assign(y=df["y"].mask(df.index % 9 == 0)))
    with pytest.warns(MissingDataWarning, match="different rows: fit 4"):
        assert pool_imputations([*fits(df), incomplete]).warnings_


def test_pooled_imputations_make_a_summary(df):
    pooled = pool_imputations(fits(df))
    effect = ExternalEffect.from_estimator(pooled, "pilot")
    assert_allclose(effect.coef, pooled.coef_)
    assert_allclose(effect.cov, pooled.cov_)
    assert_allclose(
        effect._fields["H"], ExternalEffect.from_estimator(fits(df)[0], "a")._fields["H"]
    )
    with pytest.raises(TypeError, match="Fit WCLS or EMEE"):
        ExternalEffect.from_estimator(pool_imputations(fits(df, PWCLS)), "pilot")
