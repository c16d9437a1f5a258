"""Estimate a moderated effect in a small trial, borrowing from an earlier one. Simulated data."""

from skmrt import PWCLS, WCLS, compare
from skmrt.datasets import make_mrt

data = make_mrt(n_internal=100, n_external=400, random_state=0)
df = data.frame  # one row per participant and decision point; study is 1 in the new trial

common = {"moderators": "x1", "controls": "x1 + x2 + x3"}
models = {
    "own trial": WCLS(**common),
    "naive pooling": WCLS(**common, pooled=True),
    "P-WCLS": PWCLS(**common, shared_moderators="x1 + x2"),
}
for model in models.values():
    model.fit(df, "y", "a", "study", groups="user_id", p_h="p_h")

print(models["P-WCLS"].summary())
print(f"\nThe true intercept is {data.coef[0]:g} and the true slope {data.coef[1]:g}.")
print(compare(models)[["estimate", "stderr", "lower", "upper", "relative_stderr"]].round(2))
