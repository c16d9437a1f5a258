"""Plots of a fitted estimator."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skmrt.comparison import compare
from skmrt.inference.intervals import DIFFERENCE
from skmrt.inputs.options import check_count
from skmrt.plotting._pipelines import Scale, input_scales
from skmrt.plotting._style import (
    AS_TYPED,
    RULE,
    add_legend,
    choose,
    dodge,
    labelled_axes,
    rows_from_top,
    styles,
)
from skmrt.results.reporting import final_estimator

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _effect_label(scale: str, outcome: str | None = None) -> str:
    label = "Effect" if outcome is None else f"Effect on {outcome}"
    return label if scale == DIFFERENCE else f"{label} ({scale})"


def _texts(values: Sequence[Any]) -> list[str]:
    """Write numbers in full up to the point, and with digits enough to tell them apart."""

    def text(value: Any, digits: int) -> str:
        if not isinstance(value, float | np.floating):
            return str(value)
        return f"{value:.{max(digits, len(f'{abs(value):.0f}'))}g}"

    for digits in range(3, 18):
        if len(set(texts := [text(value, digits) for value in values])) == len(set(values)):
            break
    return texts


def plot_effect(
    estimator: Any,
    moderator: str | None = None,
    by: str | None = None,
    *,
    values: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    simultaneous: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the effect along a moderator, with its confidence band.

    Parameters
    ----------
    estimator : fitted estimator
        Whose effect to show. A pipeline's scalers are undone, so that values are in the units of
        its input. After a step that cannot be undone, the label says that they are not.
    moderator : str, optional
        The column on the horizontal axis; by default the first moderator. It runs over its range
        or levels in the internal study.
    by : str, optional
        A second moderator, with one curve for each level, or for its mean and one standard
        deviation to each side.
    values : dict, optional
        Values to use instead, by column. Any other moderator is held at its mean or commonest
        level, which the title states.
    alpha : float, default=0.05
        The band has level ``1 - alpha``.
    simultaneous : bool, default=False
        Whether the band covers all of the curves at once.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    model = final_estimator(estimator)
    target = model._fitted().target
    found = input_scales(estimator, model._columns_in, target.domain)
    scales = {name: scale or Scale() for name, scale in found.items()}
    shown = {
        name: name if scale else f"{name}, as transformed by the pipeline"
        for name, scale in found.items()
    }
    domain = {name: scales[name].domain(own) for name, own in target.domain.items()}
    given = dict(values or {})
    moderator = choose("moderator", moderator, list(domain))
    others = [name for name in domain if name != moderator]
    for name in given:
        choose("values", name, list(domain))
    along = list(np.atleast_1d(given.get(moderator, domain[moderator].grid)))
    levels = [None]
    if by is not None:
        levels = list(np.atleast_1d(given.get(choose("by", by, others), domain[by].few)))
    held = {name: given.get(name, domain[name].typical) for name in others if name != by}
    rows = [{**held, moderator: x, **({by: v} if by else {})} for v in levels for x in along]
    seen = [{name: scales[name].forward(value) for name, value in row.items()} for row in rows]
    band = model.predict_interval(pd.DataFrame(seen), alpha, simultaneous)

    ax = labelled_axes(ax, shown[moderator], _effect_label(target.scale, target.outcome))
    arms = target.arms[1:] if len(target.arms) > 2 else [None]
    labels = [
        ", ".join(str(part) for part in pair if part is not None)
        for pair in itertools.product(arms, [None] if by is None else _texts(levels))
    ]
    curves = band[["estimate", "lower", "upper"]].to_numpy().reshape(len(labels), -1, 3)
    handles: dict[str, Any] = {}
    for j, (label, curve, (colour, marker, line)) in enumerate(
        zip(labels, curves, styles(), strict=False)
    ):
        estimate, lower, upper = curve.T
        if domain[moderator].discrete:
            x = np.arange(len(along)) + dodge(j, len(labels))
            margins = [estimate - lower, upper - estimate]
            handles[label] = ax.errorbar(x, estimate, margins, fmt=marker, color=colour)
            ax.set_xticks(range(len(along)), _texts(along), **AS_TYPED)
            ax.set_xlim(-0.5, len(along) - 0.5)
        else:
            ax.fill_between(along, lower, upper, color=colour, alpha=0.18, linewidth=0)
            (handles[label],) = ax.plot(along, estimate, color=colour, linestyle=line)
    ax.axhline(0, **RULE)
    if len(handles) > 1 or by is not None:
        add_legend(
            ax, handles, ", ".join(["arm"] * (len(arms) > 1) + ([] if by is None else [shown[by]]))
        )
    title = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} intervals"
    title += "".join(f"; {shown[name]} = {_texts([value])[0]}" for name, value in held.items())
    ax.set_title(title, fontsize="medium", **AS_TYPED)
    return ax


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
        The coefficient to show; by default all of them.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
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
    label = _effect_label(result.target.scale) if len(terms) > 1 else f"Coefficient of {terms[0]}"
    ax = labelled_axes(ax, f"{label}, with {100 * (1 - alpha):g}% interval", kind)
    handles: dict[str, Any] = {}
    for j, (name, (colour, marker, _)) in enumerate(zip(terms, styles(), strict=False)):
        own = table.xs(name, level=1)
        y = np.array([methods.index(method) for method in own.index]) + dodge(j, len(terms))
        margin = own["upper"] - own["estimate"]
        handles[name] = ax.errorbar(own["estimate"], y, xerr=margin, fmt=marker, color=colour)
    ax.axvline(0, **RULE)
    rows_from_top(ax, methods)
    if len(terms) > 1:
        add_legend(ax, handles, "Term")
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
    for label, (colour, marker, _) in zip(study.unique(), styles(), strict=False):
        x = np.flatnonzero(study == label)
        ax.vlines(x + 1, 0, influence[x], color=colour, linewidth=0.6)
        (handles[str(label)],) = ax.plot(x + 1, influence[x], marker, color=colour, markersize=3)
    for i in np.argsort(-np.abs(influence))[: check_count("n_labels", n_labels, 0)]:
        point = (float(i + 1), influence[i])
        ax.annotate(str(ids[i]), point, (4, 0), textcoords="offset points", va="center", **AS_TYPED)
    ax.axhline(0, **RULE)
    add_legend(ax, handles, "Study")
    return ax
