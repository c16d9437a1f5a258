"""Plots of effects and diagnostics. Each draws on `ax`, or on a new figure, and returns the axes.

They need matplotlib, which the extra ``skmrt[plot]`` installs.
"""

from skmrt.plotting._curves import plot_effect, plot_effect_size
from skmrt.plotting._diagnostics import (
    plot_balance,
    plot_breakdown,
    plot_overlap,
    plot_residuals,
    plot_sensitivity,
)
from skmrt.plotting._estimates import plot_forest, plot_influence
from skmrt.plotting._planning import plot_power
from skmrt.plotting._trial import plot_trial

__all__ = [
    "plot_balance",
    "plot_breakdown",
    "plot_effect",
    "plot_effect_size",
    "plot_forest",
    "plot_influence",
    "plot_overlap",
    "plot_power",
    "plot_residuals",
    "plot_sensitivity",
    "plot_trial",
]
