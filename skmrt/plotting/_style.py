"""What the plots have in common: colours, and users' text shown as typed."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from skmrt._messages import listing, suggestion
from skmrt.reports.labels import Labels
from skmrt.results.reporting import Reporting
from skmrt.results.result import Result
from skmrt.results.wording import scale_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINES = ("-", "--", "-.", ":")
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
RULE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}


def labelled_axes(
    ax: "Axes | None", xlabel: str, ylabel: str, size: tuple[float, float] | None = None
) -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "skmrt.plotting needs matplotlib. Install the extra: pip install 'skmrt[plot]'."
        ) from error
    if ax is None:
        ax = pyplot.subplots(layout="constrained", figsize=size)[1]
    ax.set_xlabel(xlabel, **AS_TYPED)
    ax.set_ylabel(ylabel, **AS_TYPED)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def styles() -> Iterator[tuple[str, str, str]]:
    """Yield colour, marker and line style: series never differ by colour alone."""
    return zip(*map(itertools.cycle, (COLOURS, "os^Dv", LINES)), strict=True)


def study_styles(every: Iterable[Any], shown: Iterable[Any]) -> dict[Any, tuple[str, str, str]]:
    """Style a study by its place among all those in the data, whichever of them a plot shows."""
    return dict(zip(dict.fromkeys([*every, *shown]), styles(), strict=False))


def split(ax: "Axes", n_rows: int, n_columns: int, **options: Any) -> list["Axes"]:
    """Divide the room of some axes into panels, of which they become the first."""
    if n_rows * n_columns == 1:
        return [ax]
    figure, room = ax.figure, ax.get_subplotspec()
    if room is None:
        left, bottom, right, top = ax.get_position().extents
        grid = figure.add_gridspec(
            n_rows, n_columns, left=left, bottom=bottom, right=right, top=top, **options
        )
    else:
        grid = room.subgridspec(n_rows, n_columns, **options)  # type: ignore[assignment]
    ax.set_subplotspec(grid[0])
    others = [figure.add_subplot(grid[j]) for j in range(1, n_rows * n_columns)]
    return [ax, *(labelled_axes(panel, "", "") for panel in others)]


def add_legend(
    ax: "Axes", handles: Mapping[str, Any], title: str | None = None, **place: Any
) -> None:
    """Add a legend. One with a title goes above the data, in room that is made for it."""
    if title is not None:
        (low, high), n_rows = ax.get_ylim(), 1 + math.ceil(len(handles) / 3)
        ax.set_ylim(low, high + 0.1 * n_rows * (high - low))
        place = {"loc": "upper right", "ncols": 3, "title": title, **place}
    # Labels are set afterwards, since matplotlib hides one that begins with an underscore.
    legend = ax.legend(list(handles.values()), ["-"] * len(handles), frameon=False, **place)
    for text, label in zip(legend.get_texts(), handles, strict=True):
        text.set(text=label, **AS_TYPED)
    legend.get_title().set(**AS_TYPED)


def rows_from_top(ax: "Axes", labels: Sequence[Any]) -> None:
    ax.set_yticks(range(len(labels)), [str(label) for label in labels], **AS_TYPED)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def read_labels(labels: Any, models: Sequence[Reporting]) -> Labels:
    """Take a report's mapping, which may also be for columns that only other fits use."""
    columns = [name for model in models for name in model._columns_in]
    return Labels(labels, [model._fitted() for model in models], also_known=columns)


def on_scale(label: str, results: Sequence[Result]) -> str:
    """Name the scale that some fits share after a label, unless the label's own units say it."""
    scale = results[0].target.scale
    if any(result.target.scale != scale for result in results):
        raise ValueError(
            "The fits hold both differences and relative risks. Plot each scale apart."
        )
    names = dict.fromkeys(scale_words(scale, result.facts) for result in results)
    return label if scale.has_units else f"{label} ({' or '.join(names)})"


def dodge(j: int, n: int) -> float:
    return (j - (n - 1) / 2) * 0.5 / n


def choose(argument: str, value: Any, choices: Sequence[Any]) -> Any:
    """Check a choice; None is the first."""
    if value is None and len(choices):
        return choices[0]
    if value not in choices:
        options = f"Use one of {listing(choices)}." if len(choices) else "The model has none."
        raise ValueError(
            f"{argument}={value!r} is not there to plot. {options}" + suggestion(value, choices)
        )
    return value


def require(argument: str, value: Any, kind: type, maker: str) -> None:
    """Check the type of what is to be plotted."""
    if not isinstance(value, kind):
        raise TypeError(f"{argument} is a {type(value).__name__}. Pass the result of {maker}.")
