"""
From the raw rows to the paper
==============================

The manual's guide in one script: check how a trial ran, analyse it, borrow from an earlier one
under a bound, and report. The data are simulated.
"""

import importlib.util

import pandas as pd

from skmrt import PWCLS, WCLS, diagnostics, plotting, report
from skmrt.planning import Plan, linear


def simulate(days: int, mean: float, n: int, seed: int) -> pd.DataFrame:
    """Return one row per participant and decision point. The effect starts at 0.2 and fades."""
    plan = Plan(days, per_day=2, availability=0.8, effect=linear(mean, initial=0.2))
    data = plan.make_data(n)(seed)
    return data.X.assign(user=data.groups, steps=data.y, prompt=data.A, free=data.availability)


def show(title: str, value: object) -> None:
    """Print something under a heading."""
    print(f"\n=== {title} ===\n{value}")


# %%
# The earlier trial ran twice as long, so its mean effect is smaller. Ours is 0.146.

trials = {"new": simulate(28, 0.146, 42, seed=0), "earlier": simulate(56, 0.09, 120, seed=1)}
df = pd.concat([rows.assign(trial=name) for name, rows in trials.items()])
roles = {"y": "steps", "A": "prompt", "study": "trial", "groups": "user"}
roles |= {"p_h": 0.5, "availability": "free"}

show("1. Did the trials run as planned?", diagnostics.describe_trial(df, **roles, time="day"))

# %%
# Given the day, the effects are alike: the day is the shared moderator.

common = {"moderators": "1", "controls": "ns(day, df=3)", "internal": "new"}
own = WCLS(**common).fit(df, **roles)
show("2. The new trial alone", own.summary())

borrowed = PWCLS(**common, shared_moderators="ns(day, df=3)", max_discrepancy=0.03)
show("3. Borrowing from the earlier trial", borrowed.fit(df, **roles).summary())

# %%
# Check, and report beside the new trial's own answer.

show("4. Do the trials' effects differ?", diagnostics.shared_effects_test(borrowed, df, **roles))
show("5. How large a bound would overturn it?", diagnostics.breakdown(borrowed, df, **roles))

fits = {"Our trial": own, "With borrowing": borrowed}
show("6. For the paper", report(fits, labels={"Intercept": "Mean effect"}))
if importlib.util.find_spec("matplotlib"):  # the plot extra
    plotting.plot_forest(fits)
