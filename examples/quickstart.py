"""
From the plan to the paper
==========================

The manual's guide in one script: plan a trial, analyse it, borrow from an earlier one under a
bound, check, and report. The data are simulated.
"""

import pandas as pd

from skmrt import PWCLS, WCLS, compare, diagnostics
from skmrt.planning import Plan, linear


def simulate(plan: Plan, n: int, seed: int) -> pd.DataFrame:
    """Return one row per participant and decision point."""
    data = plan.make_data(n)(seed)
    return data.X.assign(user=data.groups, steps=data.y, send=data.A, free=data.availability)


# %%
# Plan. The effect starts at 0.2 standard deviations and fades by 0.004 a day.

plan = Plan(days=28, per_day=2, availability=0.8, effect=linear(mean=0.146, initial=0.2))
n = plan.sample_size(power=0.8)
print(f"{plan}\nA power of 80% takes {n} participants.")

# %%
# An earlier trial ran twice as long, so its mean effect is smaller. Given the day, the effects are
# the same: the day is the shared moderator.

longer = Plan(days=56, per_day=2, availability=0.8, effect=linear(mean=0.09, initial=0.2))
trials = {"new": simulate(plan, n, seed=0), "earlier": simulate(longer, 120, seed=1)}
df = pd.concat([rows.assign(trial=name) for name, rows in trials.items()])
roles = {"y": "steps", "A": "send", "study": "trial", "groups": "user", "availability": "free"}

own = WCLS("1", controls="day", internal="new").fit(df, **roles, p_h=0.5)
pooled = PWCLS("1", "day", controls="day", internal="new", max_discrepancy=0.03)
print(pooled.fit(df, **roles, p_h=0.5).summary())

# %%
# Check, and report beside the new trial's own answer. The true mean effect is 0.146.

print(diagnostics.shared_effects_test(pooled, df, **roles, p_h=0.5))
print(diagnostics.breakdown(pooled, df, **roles, p_h=0.5).values)
table = compare({"own trial": own, "pooled": pooled})
print(table[["estimate", "lower", "upper", "equivalent_participants"]].round(3))
