"""
Borrowing from an earlier trial
===============================

Analyse a trial, borrow from an earlier one under a bound, and compare the two answers. The data are
simulated. The manual's guide takes the same trials through every check, to the pages of a paper.
"""

import importlib.util

import pandas as pd

from skmrt import PWCLS, WCLS, compare, plotting
from skmrt.planning import Plan, linear


def simulate(days: int, mean: float, n: int, seed: int) -> pd.DataFrame:
    """Return one row per participant and decision point. The effect starts at 0.2 and fades."""
    plan = Plan(days, per_day=2, availability=0.8, effect=linear(mean, initial=0.2))
    data = plan.make_data(n)(seed)
    return data.X.assign(user=data.groups, steps=data.y, prompt=data.A, free=data.availability)


# %%
# The earlier trial ran twice as long, so its mean effect is smaller. Ours is 0.146.

trials = {"new": simulate(28, 0.146, 42, seed=0), "earlier": simulate(56, 0.09, 120, seed=1)}
df = pd.concat([rows.assign(trial=name) for name, rows in trials.items()])
roles = {"y": "steps", "A": "prompt", "study": "trial", "groups": "user"}
roles |= {"p_h": 0.5, "availability": "free"}

# %%
# Given the day, the effects are alike to within 0.03: the day is the shared moderator.

common = {"moderators": "1", "controls": "ns(day, df=3)", "internal": "new"}
own = WCLS(**common).fit(df, **roles)
borrowed = PWCLS(**common, shared_moderators="ns(day, df=3)", max_discrepancy=0.03)
fits = {"Our trial": own, "With borrowing": borrowed.fit(df, **roles)}

table = compare(fits).droplevel("term")
widths = table["upper"] - table["lower"]
print("We estimated the mean effect of a prompt on steps. Its true value is 0.146.\n")
print(table[["estimate", "stderr", "lower", "upper"]].round(3).to_string(index_names=False))
print(
    f"\nOur trial has 42 participants, and the earlier one 120. The earlier one gave "
    f"{borrowed.shares_.loc['earlier'].item():.0%} of the\nestimate, and made the 95% interval "
    f"{1 - widths.iloc[1] / widths.iloc[0]:.0%} shorter. That interval allows for the two trials' "
    "effects\ndiffering by up to 0.03 on the same day.\n\nNext: docs/guide.md."
)
if importlib.util.find_spec("matplotlib"):  # the plot extra
    plotting.plot_forest(fits)
