"""A trial's record on one page."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skmrt._typing import Array
from skmrt.diagnostics import TrialDescription
from skmrt.diagnostics._trial_flags import time_text
from skmrt.plotting._style import AS_TYPED, add_legend, labelled_axes, require, split, study_styles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES, _MOST_COLUMNS = 200, 300  # of the picture; beyond, neighbours are averaged
_MOST_NAMED = 45
_UNAVAILABLE, _NO_OUTCOME, _FLAG = (0.85, 0.85, 0.85), (0.15, 0.15, 0.15), "#B2182B"
_UNTREATED, _TREATED = (1.0, 0.96, 0.78), (0.42, 0.32, 0.64)


def _picture(cells: pd.DataFrame, line: Array, column: Array, n_lines: int) -> Array:
    """Mix the colours of each pixel's decision points. One with none is white."""
    shape = (n_lines, column.max() + 1)
    points, available, treated, missing = (
        np.bincount(line * shape[1] + column, cells[name], shape[0] * shape[1])[:, None]
        for name in ("decision_points", "available", "treated", "missing")
    )
    colour = _UNTREATED + treated / np.maximum(available, 1) * np.subtract(_TREATED, _UNTREATED)
    colour += missing / np.maximum(available, 1) * (_NO_OUTCOME - colour)
    colour = np.where(available > 0, colour, np.where(points > 0, _UNAVAILABLE, 1.0))
    return colour.reshape(*shape, 3)


def _draw_participants(ax: "Axes", description: TrialDescription, times: pd.Index) -> None:
    from matplotlib.patches import Patch

    people, cells, flags = description.by_participant.index, description.cells, description.flags
    person = people.get_indexer(cells.index.droplevel("time"))
    moment = times.get_indexer(cells.index.get_level_values("time"))
    line = person * min(len(people), _MOST_LINES) // len(people)
    column = moment * min(len(times), _MOST_COLUMNS) // len(times)
    extent = (-0.5, len(times) - 0.5, len(people) - 0.5, -0.5)
    picture = _picture(cells, line, column, min(len(people), _MOST_LINES))
    ax.imshow(picture, aspect="auto", interpolation="nearest", extent=extent)

    # Flags are drawn apart from the picture, since averaging would hide one person among many.
    mark: dict[str, Any] = {
        "color": _FLAG,
        "linestyle": "",
        "clip_on": False,
        "markersize": 8,
        "markeredgecolor": "white",
        "in_layout": False,
    }
    personal = flags[flags["participant"].notna()]
    flagged = np.unique(
        [people.get_loc(key) for key in personal[["study", "participant"]].itertuples(False, None)]
    )
    (handle,) = ax.plot(
        np.ones(len(flagged)) * 0.99,
        flagged,
        marker="<",
        transform=ax.get_yaxis_transform(),
        **mark,
    )
    moments = times.get_indexer(flags.loc[flags["participant"].isna(), "time"].dropna().tolist())
    ax.plot(
        moments,
        np.ones(len(moments)) * 1.015,
        marker="v",
        transform=ax.get_xaxis_transform(),
        **mark,
    )
    ax.set(xlim=extent[:2], ylim=extent[2:])

    named = np.arange(len(people)) if len(people) <= _MOST_NAMED else _spaced(flagged, len(people))
    ax.set_yticks(named, [str(people[int(j)][1]) for j in named], fontsize="x-small", **AS_TYPED)
    studies = description.by_study["participants"]
    style = study_styles(studies.index, ())
    down_the_side: dict[str, Any] = {"rotation": 270, "va": "center"}
    down_the_side["transform"] = ax.get_yaxis_transform()
    for study, end in studies.cumsum().items() if len(studies) > 1 else ():
        ax.axhline(end - 0.5, color="black", linewidth=0.8)
        middle, colour = end - 0.5 - studies[study] / 2, style[study][0]
        ax.text(1.01, middle, str(study), color=colour, **down_the_side, **AS_TYPED)
    keys = {
        "untreated": _UNTREATED,
        "treated": _TREATED,
        "no outcome": _NO_OUTCOME,
        "unavailable": _UNAVAILABLE,
    }
    patches = [Patch(facecolor=colour, edgecolor="0.6", linewidth=0.5) for colour in keys.values()]
    above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.02), "ncols": 5}
    ax.legend([*patches, handle], [*keys, "flagged"], frameon=False, fontsize="small", **above)


def _spaced(places: Array, n_people: int) -> Array:
    """Keep the places whose labels do not run into each other."""
    kept: list[int] = []
    for place in places:
        if not kept or place - kept[-1] >= n_people / _MOST_NAMED:
            kept.append(place)
    return np.array(kept, dtype=int)


def _draw_rates(panels: list["Axes"], description: TrialDescription, times: pd.Index) -> None:
    treated, available, missing = panels
    style, handles = study_styles(description.by_study.index, ()), {}
    for study, own in description.by_time.groupby(level="study", sort=False):
        x, colour = times.get_indexer(own.index.get_level_values("time")), style[study][0]
        of_available = own[["treated", "expected", "missing"]].div(own["available"], axis=0)
        (handles[str(study)],) = treated.plot(x, of_available["treated"], color=colour, linewidth=1)
        (expected,) = treated.plot(x, of_available["expected"], color=colour, linestyle=":")
        available.plot(x, own["availability"], color=colour, linewidth=1)
        missing.plot(x, of_available["missing"], color=colour, linewidth=1)
    named = handles if 1 < len(handles) <= 5 else {}
    for panel, label in zip(panels, ("Treated", "Available", "No outcome"), strict=True):
        panel.set(ylim=(-0.03, 1.03), ylabel=label)
        panel.yaxis.set_major_formatter("{x:.0%}")
    add_legend(
        treated,
        {**named, "expected": expected},
        ncols=6,
        loc="lower center",
        bbox_to_anchor=(0.5, 0.92),
        fontsize="small",
    )


def plot_trial(description: TrialDescription, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the participants by time, and the rates of treatment, availability and missingness.

    A cell of several decision points mixes their colours. Over 200 participants are averaged with
    their neighbours; those that are flagged keep a mark, and their id.

    Parameters
    ----------
    description : TrialDescription
        From `skmrt.diagnostics.describe_trial`.
    """
    require("description", description, TrialDescription, "skmrt.diagnostics.describe_trial")
    times = description.by_time.index.unique("time").sort_values()
    ax = labelled_axes(ax, "", f"Participants ({len(description.by_participant):,})", (7.5, 9))
    panels = split(ax, 4, 1, height_ratios=[5, 1, 1, 1])
    _draw_participants(ax, description, times)
    _draw_rates(panels[1:], description, times)
    is_date = times.dtype.kind in "mM"
    ticks = np.arange(0, len(times), -(-len(times) // (5 if is_date else 9)))
    for panel in panels:
        panel.set_xticks(ticks, [time_text(time) for time in times[ticks]])
        panel.tick_params(labelbottom=panel is panels[-1])
        panel.set_xlim(-0.5, len(times) - 0.5)
    panels[-1].set_xlabel(description.time_name, **AS_TYPED)
    return ax
