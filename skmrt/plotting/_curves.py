"""Plots of an effect along a moderator."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skmrt._typing import Array
from skmrt.formulas.domain import Domain
from skmrt.plotting._pipelines import Scale, input_scales
from skmrt.plotting._style import (
    AS_TYPED,
    RULE,
    add_legend,
    choose,
    dodge,
    effect_label,
    labelled_axes,
    require,
    styles,
)
from skmrt.results.reporting import final_estimator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIMITS = ["estimate", "lower", "upper"]
_MOST_CURVES = 12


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


def _draw(
    ax: "Axes", along: Sequence[Any], is_discrete: bool, curves: Mapping[str, Array]
) -> dict[str, Any]:
    """Draw each curve, which is (points, estimate and limits). Return the legend's handles."""
    handles: dict[str, Any] = {}
    for j, (label, (colour, marker, line)) in enumerate(zip(curves, styles(), strict=False)):
        estimate, lower, upper = curves[label].T
        if is_discrete:
            x = np.arange(len(along)) + dodge(j, len(curves))
            margins = [estimate - lower, upper - estimate]
            handles[label] = ax.errorbar(x, estimate, margins, fmt=marker, color=colour)
            ax.set_xticks(range(len(along)), _texts(along), **AS_TYPED)
            ax.set_xlim(-0.5, len(along) - 0.5)
        else:
            ax.fill_between(along, lower, upper, color=colour, alpha=0.18, linewidth=0)
            (handles[label],) = ax.plot(along, estimate, color=colour, linestyle=line)
    ax.axhline(0, **RULE)
    return handles


class _Fit:
    """A fitted estimator, as seen from the input of any pipeline around it."""

    def __init__(self, estimator: Any) -> None:
        self.model = final_estimator(estimator)
        self.target = target = self.model._fitted().target
        found = input_scales(estimator, self.model._columns_in, target.domain)
        self._scales = {name: scale or Scale() for name, scale in found.items()}
        self.domain = {name: self._scales[name].domain(d) for name, d in target.domain.items()}
        self.shown = {
            name: name if scale else f"{name}, as transformed by the pipeline"
            for name, scale in found.items()
        }

    def band(self, rows: pd.DataFrame, alpha: float, simultaneous: bool) -> Array:
        """Return the estimate and its limits, as (arms, rows, 3)."""
        seen = rows.assign(**{n: rows[n].map(s.forward) for n, s in self._scales.items()})
        band = self.model.predict_interval(seen, alpha, simultaneous)
        return band[_LIMITS].to_numpy().reshape(-1, len(rows), 3)


def _read_fits(estimator: Any) -> dict[Any, _Fit]:
    if isinstance(estimator, Mapping) and not estimator:
        raise ValueError("estimator is an empty dict. Give one fit, or several by name.")
    given = estimator if isinstance(estimator, Mapping) else {None: estimator}
    fits = {name: _Fit(each) for name, each in given.items()}
    if len({fit.target.scale for fit in fits.values()}) > 1:
        raise ValueError("estimator holds both differences and relative risks. Plot each apart.")
    return fits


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
    estimator : fitted estimator, or a mapping from names to those
        Whose effect to show; a fit without the moderator gives a level line. A pipeline's scalers
        are undone, so that values are in the units of its input. After a step that cannot be
        undone, the label says that they are not.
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
    fits = _read_fits(estimator)
    domain: dict[str, Domain] = {}
    shown: dict[str, str] = {}
    for fit in fits.values():  # the first fit that has a moderator gives its range
        domain |= {name: own for name, own in fit.domain.items() if name not in domain}
        if any(shown.setdefault(name, words) != words for name, words in fit.shown.items()):
            raise ValueError(
                "One fit's pipeline changes a moderator's units for good. Plot it apart."
            )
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
    rows = pd.DataFrame(
        [{**held, moderator: x, **({by: v} if by else {})} for v in levels for x in along]
    )

    curves = {}
    kinds: dict[Any, Any] = {}
    for name, fit in fits.items():
        arms = fit.target.effects if len(fit.target.effects) > 1 else [None]
        kinds |= dict.fromkeys([fit.model._fitted().curve.index_name] * (len(arms) > 1))
        keys = itertools.product([name], arms, [None] if by is None else _texts(levels))
        bands = fit.band(rows, alpha, simultaneous).reshape(-1, len(along), 3)
        for key, band in zip(keys, bands, strict=True):
            curves[", ".join(str(part) for part in key if part is not None)] = band

    targets = [fit.target for fit in fits.values()]
    outcome = targets[0].outcome if len({target.outcome for target in targets}) == 1 else None
    ax = labelled_axes(ax, shown[moderator], effect_label(targets[0].scale, outcome))
    handles = _draw(ax, along, domain[moderator].discrete, curves)
    if list(handles) != [""]:
        add_legend(ax, handles, ", ".join([*kinds, *([] if by is None else [shown[by]])]))
    title = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} intervals"
    title += "".join(f"; {shown[name]} = {_texts([value])[0]}" for name, value in held.items())
    ax.set_title(title, fontsize="medium", **AS_TYPED)
    return ax


def plot_effect_size(
    sizes: pd.DataFrame, moderator: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot standardised effects along a moderator, with their intervals.

    Parameters
    ----------
    sizes : pandas.DataFrame
        From `skmrt.diagnostics.effect_size`.
    moderator : str, optional
        The column on the horizontal axis; by default the one with most values. Each arm, and each
        value of any other moderator, gets a curve.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    require("sizes", sizes, pd.DataFrame, "skmrt.diagnostics.effect_size")
    names = sorted(sizes.index.names, key=lambda name: -len(sizes.index.unique(name)))
    moderator = choose("moderator", moderator, names)
    others = [name for name in sizes.index.names if name != moderator]
    along = sizes.index.unique(moderator).sort_values()
    series = sizes.groupby(level=others, sort=False, observed=True) if others else [((), sizes)]
    if len(series) > _MOST_CURVES:
        raise ValueError(
            f"sizes has {len(series):,} combinations of the moderators other than {moderator!r}, "
            "too many to draw. Select some rows first."
        )
    curves = {
        ", ".join(_texts(key if isinstance(key, tuple) else [key])): (
            own[_LIMITS].set_axis(own.index.get_level_values(moderator)).reindex(along).to_numpy()
        )
        for key, own in series
    }
    is_overall = list(along) == ["overall"]
    ax = labelled_axes(ax, "" if is_overall else moderator, "Effect, in standard deviations")
    handles = _draw(ax, list(along), along.dtype.kind != "f" or len(along) <= 2, curves)
    if others:
        add_legend(ax, handles, ", ".join(others))
    if "alpha" in sizes.attrs:
        ax.set_title(
            f"{100 * (1 - sizes.attrs['alpha']):g}% pointwise intervals", fontsize="medium"
        )
    return ax
