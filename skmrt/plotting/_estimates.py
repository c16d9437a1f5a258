"""Plots of a fitted estimator."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skmrt.comparison import compare
from skmrt.inputs.options import check_count
from skmrt.plotting._style import (
    AS_TYPED,
    COLOURS,
    RULE,
    add_legend,
    choose,
    labelled_axes,
    rows_from_top,
    split,
    study_styles,
)
from skmrt.results.reporting import final_estimator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS_ACROSS = 3


def plot_forest(
    estimators: Any, term: str | None = None, *, alpha: float = 0.05, ax: "Axes | None" = None
) -> "Axes":
    """Plot the estimates and intervals of several methods, or of one method's components.

    Parameters
    ----------
    estimators : dict of name to fitted estimator, or one fitted estimator
        A combined estimator is shown below its components, and one with `external_effects` below
        what each study and summary gives alone.
    term : str, optional
        The coefficient to show; by default each has a panel, with its own scale.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes; of several panels, the first.
    """
    if isinstance(estimators, Mapping):
        table, kind = compare(estimators, alpha), "Method"
        result = final_estimator(next(iter(estimators.values())))._fitted()
    else:
        model = final_estimator(estimators)
        result = model._fitted()
        kind = "Study" if result.studies else "Component"
        parts = [
            *result.components.items(),
            *result.studies.items(),
            (type(model).__name__, result.inference),
        ]
        table = pd.concat([part.table(alpha) for _, part in parts], keys=[n for n, _ in parts])
    methods, terms = (list(table.index.unique(level)) for level in (0, 1))
    terms = terms if term is None else [choose("term", term, terms)]
    n_columns = min(len(terms), _MOST_PANELS_ACROSS)
    n_rows = math.ceil(len(terms) / n_columns)
    size = None if len(terms) == 1 else (2 + 2.6 * n_columns, n_rows * (1.2 + 0.35 * len(methods)))
    ax = labelled_axes(ax, "", kind, size)
    panels = split(ax, n_rows, n_columns)
    colours = dict.fromkeys(methods, COLOURS[0])
    if kind == "Study":
        style = study_styles(result.target.studies_in_data, result.studies)
        colours = {name: style[name][0] if name in result.studies else "0.2" for name in methods}
    on_scale = result.target.scale.on_axis("")
    level = f"{100 * (1 - alpha):g}% interval"
    for j, (name, panel) in enumerate(zip(terms, panels, strict=False)):
        own = table.xs(name, level=1)
        for colour in dict.fromkeys(colours[method] for method in own.index):
            rows = own[[colours[method] == colour for method in own.index]]
            y = [methods.index(method) for method in rows.index]
            margin = rows["upper"] - rows["estimate"]
            panel.errorbar(rows["estimate"], y, xerr=margin, fmt="o", color=colour)
        panel.axvline(0, **RULE)
        rows_from_top(panel, methods)
        panel.tick_params(labelleft=j % n_columns == 0)
        joint = ", " if len(terms) == 1 else ",\n"
        panel.set_xlabel(f"Coefficient of {name}{on_scale}{joint}with {level}", **AS_TYPED)
    for panel in panels[len(terms) :]:
        panel.remove()
    return ax


def plot_influence(
    estimator: Any, term: str | None = None, *, n_labels: int = 3, ax: "Axes | None" = None
) -> "Axes":
    """Plot each participant's influence on a coefficient, in standard errors.

    Leaving a participant out would move the estimate by about minus that amount.

    Parameters
    ----------
    estimator : fitted estimator
        Whose `influence_` to show.
    term : str, optional
        The coefficient; by default the first.
    n_labels : int, default=3
        The number of most influential participants to label with their ids.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    model = final_estimator(estimator)
    term = choose("term", term, model._fitted().inference.names)
    if not hasattr(model, "influence_"):
        raise ValueError("Pooled imputations have no influence of their own. Plot one of the fits.")
    people = model.influence_[term].iloc[: len(model._fitted().target.sums)]
    influence = people.to_numpy() / np.linalg.norm(model.influence_[term])
    study, ids = (people.index.get_level_values(level) for level in (0, 1))
    ax = labelled_axes(
        ax, "Participant, in order of study and id", f"Influence on {term} (standard errors)"
    )
    handles: dict[str, Any] = {}
    style = study_styles(model._fitted().target.studies_in_data, study.unique())
    for label in study.unique():
        colour, marker, _ = style[label]
        x = np.flatnonzero(study == label)
        ax.vlines(x + 1, 0, influence[x], color=colour, linewidth=0.6)
        (handles[str(label)],) = ax.plot(x + 1, influence[x], marker, color=colour, markersize=3)
    for i in np.argsort(-np.abs(influence))[: check_count("n_labels", n_labels, 0)]:
        point = (float(i + 1), influence[i])
        ax.annotate(str(ids[i]), point, (4, 0), textcoords="offset points", va="center", **AS_TYPED)
    ax.axhline(0, **RULE)
    add_legend(ax, handles, "Study")
    return ax
