"""Plots of a fitted estimator."""

import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from skmrt.inference.intervals import Inference
from skmrt.inputs.options import check_count
from skmrt.plotting._style import (
    AS_TYPED,
    COLOURS,
    RULE,
    add_legend,
    choose,
    labelled_axes,
    on_scale,
    read_labels,
    rows_from_top,
    split,
    study_styles,
)
from skmrt.reports.labels import Labels
from skmrt.reports.rows import AS_TRANSFORMED, match_rows
from skmrt.results.coefficients import coefficients_of
from skmrt.results.reporting import final_estimator, result_of
from skmrt.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS_ACROSS = 3


class _Line(NamedTuple):
    """One estimate in every panel of a forest."""

    label: Any
    fit: Any  # whose names its coefficients have
    inference: Inference
    colour: str = COLOURS[0]


def _parts(name: str, result: Result, labels: Labels) -> tuple[str, list[_Line]]:
    """Set one fit below its studies or its components, and say which they are."""
    if not result.studies:
        parts = [*result.components.items(), (name, result.inference)]
        return "Component", [_Line(label, None, inference) for label, inference in parts]
    style = study_styles(result.target.studies_in_data, result.studies)
    lines = [
        _Line(labels.study_name(s), None, own, style[s][0]) for s, own in result.studies.items()
    ]
    return "Study", [*lines, _Line(name, None, result.inference, "0.2")]


def plot_forest(
    estimators: Any,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    labels: Mapping[Any, str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the estimates and intervals of several methods, or of one method's components.

    Parameters
    ----------
    estimators : dict of name to fitted estimator, or one fitted estimator
        A combined estimator is shown below its components, and one with `external_effects` below
        what each study and summary gives alone.
    term : str, optional
        The coefficient to show; by default each has a panel, whose scale only its other arms
        share. A name that means different things in different fits gets a panel for each.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.
    labels : mapping, optional
        The words for terms, columns, levels, arms and studies, as in `skmrt.report`.
    """
    is_several = isinstance(estimators, Mapping)
    fits = estimators if is_several else {None: estimators}
    if not fits:
        raise ValueError("estimators is an empty dict. Give one fit, or several by name.")
    models = [final_estimator(fit) for fit in fits.values()]
    results, words = [result_of(fit) for fit in fits.values()], read_labels(labels, models)
    rows, scale = match_rows(dict(zip(fits, results, strict=True)), words), on_scale("", results)
    if term is not None:
        choose("term", term, list(dict.fromkeys(n for row in rows for n in row.names.values())))
        rows = [row for row in rows if term in row.names.values()]
    if is_several:
        kind, lines = (
            "Method",
            [_Line(n, n, r.inference) for n, r in zip(fits, results, strict=True)],
        )
    else:
        kind, lines = _parts(type(models[0]).__name__, results[0], words.of(results[0]))
    tables = [line.inference.table(alpha) for line in lines]

    n_columns = min(len(rows), _MOST_PANELS_ACROSS)
    n_rows = math.ceil(len(rows) / n_columns)
    size = None if len(rows) == 1 else (2 + 2.6 * n_columns, n_rows * (1.6 + 0.35 * len(lines)))
    ax = labelled_axes(ax, "", kind, size)
    panels = split(ax, n_rows, n_columns)
    level, joint = f"{100 * (1 - alpha):g}% interval", ", " if len(rows) == 1 else ",\n"
    first_arm: dict[Any, Axes] = {}
    for j, (row, panel) in enumerate(zip(rows, panels, strict=False)):
        present = [y for y, line in enumerate(lines) if line.fit in row.names]
        for colour in dict.fromkeys(lines[y].colour for y in present):
            heights = [y for y in present if lines[y].colour == colour]
            own = pd.DataFrame([tables[y].loc[row.names[lines[y].fit]] for y in heights])
            margin = own["upper"] - own["estimate"]
            panel.errorbar(own["estimate"], heights, xerr=margin, fmt="o", color=colour)
        if first_arm.setdefault(row.coefficient.quantity, panel) is not panel:
            panel.sharex(first_arm[row.coefficient.quantity])
        panel.axvline(0, **RULE)
        rows_from_top(panel, [line.label for line in lines])
        panel.tick_params(labelleft=j % n_columns == 0)
        name = f"Coefficient of {row.label}{scale}"
        name = textwrap.fill(name, 80 if len(rows) == 1 else 34, break_long_words=False)
        panel.set_xlabel(f"{name}{joint}with {level}", **AS_TYPED)
    for panel in panels[len(rows) :]:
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
    """
    model = final_estimator(estimator)
    term = choose("term", term, model._fitted().inference.names)
    if not hasattr(model, "influence_"):
        raise ValueError("Pooled imputations have no influence of their own. Plot one of the fits.")
    people = model.influence_[term].iloc[: len(model._fitted().target.sums)]
    influence = people.to_numpy() / np.linalg.norm(model.influence_[term])
    study, ids = (people.index.get_level_values(level) for level in (0, 1))
    own = next(own for own in coefficients_of(result_of(estimator)) if own.name == term)
    name = f"{term}, with moderators {AS_TRANSFORMED}" if own.transformed else term
    ax = labelled_axes(
        ax, "Participant, in order of study and id", f"Influence on {name} (standard errors)"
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
