import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skmrt import EMEE, PWCLS, WCLS, pool_imputations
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
