"""Plots of a plan."""

from typing import TYPE_CHECKING, Any

import numpy as np

from skmrt.planning import Plan
from skmrt.plotting._style import COLOURS, RULE, add_legend, labelled_axes, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_power(
    plan: Plan,
    sizes: Any = None,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the power against the number of participants.

    Parameters
    ----------
    plan : Plan
        From `skmrt.planning`.
    sizes : array-like of int, optional
        The numbers of participants; by default up to twice the number needed.
    power : float, default=0.8
        The power whose sample size is marked.
    alpha : float, default=0.05
        The level of the test.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    require("plan", plan, Plan, "skmrt.planning.Plan")
    needed = plan.sample_size(power, alpha)
    if sizes is None:
        sizes = np.linspace(plan._n_coefficients + 1, 2 * needed, 200).round().astype(int)
    sizes = np.unique(sizes)
    powers = plan.power(sizes, alpha)
    ax = labelled_axes(ax, "Participants", f"Power at the {100 * alpha:g}% level")
    ax.plot(sizes, powers, color=COLOURS[0])
    (mark,) = ax.plot(needed, plan.power(needed, alpha), "o", color=COLOURS[1])
    ax.axhline(power, **RULE)
    ax.set_ylim(0, 1.02)
    add_legend(ax, {f"{needed:,} participants reach {100 * power:g}%": mark})
    return ax
