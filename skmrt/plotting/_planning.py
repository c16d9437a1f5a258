"""Plots of a plan."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from skmrt._messages import silenced
from skmrt.planning import Plan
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
) -> "Axes":
    """Plot the power against the number of participants.

    Parameters
    ----------
    plan : Plan, or a dict or list of them
        From `skmrt.planning`. Several get a curve each.
    sizes : array-like of int, optional
        The numbers of participants; by default up to twice the number needed.
    power : float, default=0.8
        The power whose sample size is marked.
    alpha : float, default=0.05
        The level of the test.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    between : pair of arms, optional
        As in `Plan.power`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    if isinstance(plan, list | tuple):
        plan = {f"plan {j}": each for j, each in enumerate(plan, 1)}
    plans: Mapping[Any, Any] = plan if isinstance(plan, Mapping) and plan else {None: plan}
    for each in plans.values():
        require("plan", each, Plan, "skmrt.planning.Plan")
    needed = {name: each.sample_size(power, alpha, between=between) for name, each in plans.items()}
    ax = labelled_axes(ax, "Participants", f"Power at the {100 * alpha:g}% level")
    handles = {}
    for (name, each), (colour, marker, style) in zip(plans.items(), styles(), strict=False):
        default = np.linspace(each._schedule.n_coefficients + 1, 2 * max(needed.values()), 200)
        grid = np.unique(default.round().astype(int) if sizes is None else sizes)
        with silenced():  # sample_size has warned of the same plan
            *curve, reached = each.power([*grid, needed[name]], alpha, between=between)
        (line,) = ax.plot(grid, curve, color=colour, linestyle=style)
        (mark,) = ax.plot(needed[name], reached, marker, color=colour)
        label = f"{needed[name]:,} participants reach {100 * power:g}%"
        handles[label if name is None else f"{name}: {label}"] = (line, mark)
    ax.axhline(power, **RULE)
    ax.set_ylim(0, 1.02)
    add_legend(ax, handles)
    return ax
