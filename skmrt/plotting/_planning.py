"""Plots of a plan."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from skmrt._messages import silenced
from skmrt.external.effect import ExternalEffect
from skmrt.planning import Plan
from skmrt.planning._words import percent
from skmrt.plotting._style import RULE, add_legend, labelled_axes, require, styles

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_power(
    plan: Plan | Mapping[Any, Plan] | Sequence[Plan],
    sizes: Any = None,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
    between: Sequence[Any] | None = None,
    external: ExternalEffect | None = None,
    max_discrepancy: float | None = None,
    outcome_sd: float | None = None,
    means: Mapping[str, float] | None = None,
) -> "Axes":
    """Plot the power, and with `external` the false-positive rate, against the participants.

    Parameters
    ----------
    plan : Plan, or a dict or list of them
        From `skmrt.planning`. Several get a curve each.
    sizes : array-like of int, optional
        The numbers of participants; by default up to twice the number needed without borrowing.
    power : float, default=0.8
        The power whose sample size is marked.
    alpha : float, default=0.05
        The level of the test.
    between, external, max_discrepancy, outcome_sd, means
        As in `Plan.power`.
    """
    if isinstance(plan, list | tuple):
        plan = {f"plan {j}": each for j, each in enumerate(plan, 1)}
    plans: Mapping[Any, Any] = plan if isinstance(plan, Mapping) and plan else {None: plan}
    for each in plans.values():
        require("plan", each, Plan, "skmrt.planning.Plan")
    known: dict[str, Any] = {"external": external, "max_discrepancy": max_discrepancy}
    known |= {"outcome_sd": outcome_sd, "means": means}
    needed = {k: p.sample_size(power, alpha, between=between, **known) for k, p in plans.items()}
    rate = "Power" if external is None else "Power and false-positive rate"
    ax = labelled_axes(ax, "Participants", f"{rate} at the {100 * alpha:g}% level")
    handles: dict[str, Any] = {}
    with silenced():  # sample_size has warned of the same plans
        alone = [each.sample_size(power, alpha, between=between) for each in plans.values()]
        for (name, each), (colour, marker, style) in zip(plans.items(), styles(), strict=False):
            n, lead = needed[name], "" if name is None else f"{name}: "
            ends = each._schedule.n_coefficients + 1, 2 * max(*alone, *needed.values())
            grid = np.unique(
                np.linspace(*ends, 200).round().astype(int) if sizes is None else sizes
            )
            *curve, reached = each.power([*grid, n], alpha, between=between, **known)
            (line,) = ax.plot(grid, curve, color=colour, linestyle=style)
            (mark,) = ax.plot(n, reached, marker, color=colour)
            handles[f"{lead}{n:,} participants reach {100 * power:g}%"] = (line, mark)
            if external is not None:
                *curve, false = each.false_positive_rate([*grid, n], alpha, **known)
                (line,) = ax.plot(grid, curve, color=colour, linestyle=style, linewidth=0.7)
                (mark,) = ax.plot(n, false, marker, color=colour, markerfacecolor="white")
                handles[f"{lead}false positives: {percent(false)} at that size"] = (line, mark)
    ax.axhline(power, **RULE)
    ax.set_ylim(0, 1.02)
    add_legend(ax, handles)
    return ax
