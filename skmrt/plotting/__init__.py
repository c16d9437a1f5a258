"""Plots of effects and diagnostics. Each draws on `ax`, or on a new figure, and returns the axes.

They need matplotlib, which the extra ``skmrt[plot]`` installs.
"""

import inspect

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

# Every plot's docstring ends alike.
_ENDING = """
ax : matplotlib.axes.Axes, optional
    Where to draw. A plot of several panels divides its room.

Returns
-------
matplotlib.axes.Axes
    The axes; of several panels, the first.
"""
for _plot in [globals()[name] for name in __all__]:
    _plot.__doc__ = inspect.cleandoc(_plot.__doc__ or "") + _ENDING
