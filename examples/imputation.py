"""
Multiple imputation
===================

Impute a moderator that is missing at random, fit each data set, and pool by Rubin's rules. The
data are simulated.
"""

import numpy as np
import pandas as pd
from sklearn import impute as imputers

from skmrt import WCLS, compare, plotting, pool_imputations

if "IterativeImputer" not in dir(imputers):  # it is experimental before scikit-learn 1.10
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401

rng, user = np.random.default_rng(0), np.repeat(np.arange(60), 50)
sleep, noise, error = rng.normal(size=(3, len(user)))
full = pd.DataFrame({"sleep": sleep, "mood": 0.6 * sleep + 0.8 * noise})
full["send"] = rng.binomial(1, 0.5, len(user))
full["steps"] = 0.5 * full["mood"] + full["send"] * (0.2 + 0.3 * full["mood"]) + error
observed = full.assign(mood=full["mood"].mask(rng.random(len(user)) < 0.2 + 0.3 * (sleep < 0)))


def impute(seed: int) -> pd.DataFrame:
    """Draw the missing values within each arm, so that moderation is not imputed away."""
    imputer = imputers.IterativeImputer(sample_posterior=True, max_iter=2, random_state=seed)
    imputer.set_output(transform="pandas")
    return pd.concat(
        imputer.fit_transform(rows) for _, rows in observed.groupby("send")
    ).sort_index()


def fit(df: pd.DataFrame) -> WCLS:
    """Fit a new estimator to one data set."""
    return WCLS("mood", controls="sleep").fit(df, "steps", "send", groups=user, p_h=0.5)


pooled = pool_imputations([fit(impute(seed)) for seed in range(20)])
print(pooled.summary())

# %%
# The true coefficients are 0.2 and 0.3. The pooled interval pays for what is missing.

fits = {"nothing missing": fit(full), "imputed": pooled}
print(compare(fits)[["estimate", "stderr", "df"]].round(3))
ax = plotting.plot_forest(fits, "mood")
