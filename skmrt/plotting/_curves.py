"""Plots of an effect along a moderator."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skmrt._typing import Array
from skmrt.formulas.domain import Domain
from skmrt.inputs.options import check_flag
from skmrt.inputs.pipelines import Units
from skmrt.inputs.table import Table
from skmrt.plotting._style import (
    AS_TYPED,
    LINES,
    RULE,
    add_legend,
    choose,
    dodge,
    labelled_axes,
    on_scale,
    read_labels,
    require,
    study_styles,
    styles,
)
from skmrt.results.reporting import final_estimator, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIMITS = ["estimate", "lower", "upper"]
_MOST_CURVES = 12
_TRANSFORMED = ", as transformed by the pipeline"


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


def _looks(keys: Sequence[tuple[Any, ...]]) -> list[tuple[str, str, str]]:
    """Style the curves of several fits: a colour and marker by fit, and a line by what follows."""
    by_fit = study_styles([key[0] for key in keys], ())
    within = study_styles([key[1:] for key in keys], ())
    if not 1 < len(within) <= len(LINES):
        return list(itertools.islice(styles(), len(keys)))
    return [(*by_fit[key[0]][:2], within[key[1:]][2]) for key in keys]


def _draw(
    ax: "Axes",
    along: Sequence[Any],
    ticks: Sequence[str] | None,
    curves: Mapping[str, Array],
    crowded: Sequence[tuple[str, str, str]] = (),
) -> dict[str, Any]:
    """Draw each curve, which is (points, estimate and limits). Return the legend's handles.

    `ticks` names the points where they are discrete. `crowded` styles curves whose bands would
    overlap, and so get thin limits instead.
    """
    handles: dict[str, Any] = {}
    looks = crowded or styles()
    for j, (label, (colour, marker, line)) in enumerate(zip(curves, looks, strict=False)):
        estimate, lower, upper = curves[label].T
        if ticks is not None:
            x = np.arange(len(along)) + dodge(j, len(curves))
            margins = [estimate - lower, upper - estimate]
            handles[label] = ax.errorbar(x, estimate, margins, fmt=marker, color=colour)
            ax.set_xticks(range(len(along)), ticks, **AS_TYPED)
            ax.set_xlim(-0.5, len(along) - 0.5)
            continue
        (handles[label],) = ax.plot(along, estimate, color=colour, linestyle=line)
        if crowded:  # the markers take turns, since the fits' estimates may well coincide
            handles[label].set(marker=marker, markevery=(0.25 * j / len(curves), 0.25), ms=4)
        else:
            ax.fill_between(along, lower, upper, color=colour, alpha=0.18, linewidth=0)
    for curve, (colour, _, line) in zip(curves.values(), crowded, strict=False):
        ax.plot(along, curve[:, 1:], color=colour, linestyle=line, linewidth=0.6)
    ax.axhline(0, **RULE)
    return handles


class _Fit:
    """A fitted estimator, as seen from the input of any pipeline around it."""

    def __init__(self, estimator: Any) -> None:
        self.model, self.result = final_estimator(estimator), result_of(estimator)
        self.target = target = self.result.target
        changes = self.result.changed_moderators
        found = {n: changes[n].units if n in changes else Units() for n in target.domain}
        self._units = {name: units or Units() for name, units in found.items()}
        self.domain = {name: self._units[name].domain(d) for name, d in target.domain.items()}
        self.is_as_given = {name: units is not None for name, units in found.items()}

    def band(self, rows: pd.DataFrame, alpha: float, simultaneous: bool) -> Array:
        """Return the estimate and its limits, as (arms, rows, 3)."""
        seen = rows.assign(**{n: rows[n].map(u.forward) for n, u in self._units.items()})
        band = self.result.curve.band(Table(seen), alpha, check_flag("simultaneous", simultaneous))
        return band[_LIMITS].to_numpy().reshape(-1, len(rows), 3)


def _read_fits(estimator: Any) -> dict[Any, _Fit]:
    if isinstance(estimator, Mapping) and not estimator:
        raise ValueError("estimator is an empty dict. Give one fit, or several by name.")
    given = estimator if isinstance(estimator, Mapping) else {None: estimator}
    return {name: _Fit(each) for name, each in given.items()}


def plot_effect(
    estimator: Any,
    moderator: str | None = None,
    by: str | None = None,
    *,
    values: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    simultaneous: bool = False,
    labels: Mapping[Any, str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the effect along a moderator, with its confidence band.

    Parameters
    ----------
    estimator : fitted estimator, or a mapping from names to those
        Whose effect to show; a fit without the moderator gives a level line. A pipeline's scalers
        are undone for the moderators, so that those are in the units of its input. The label says
        where a moderator or the outcome is not. Where several fits give over two curves, each fit
        has a colour, and thin lines mark the limits.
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
        Whether the band covers all of a fit's curves at once. Each fit has its own band, and
        several fits are not covered jointly.
    labels : mapping, optional
        The words for terms, columns, levels, arms and studies, as in `skmrt.report`.
    """
    fits = _read_fits(estimator)
    results = [fit.result for fit in fits.values()]
    words = read_labels(labels, [fit.model for fit in fits.values()])
    outcome, *other_outcomes = {result.target.outcome for result in results}
    effect = "Effect" if outcome is None or other_outcomes else f"Effect on {words.column(outcome)}"
    change, *other_changes = {result.changed_outcome for result in results}
    if other_changes:
        raise ValueError("One fit's pipeline changes the outcome's units. Plot it apart.")
    effect = on_scale(effect + (_TRANSFORMED if change else ""), results)
    domain: dict[str, Domain] = {}
    shown: dict[str, str] = {}
    opaque: dict[str, Any] = {}
    for fit in fits.values():  # the first fit that has a moderator gives its range
        domain |= {name: own for name, own in fit.domain.items() if name not in domain}
        for name, is_as_given in fit.is_as_given.items():
            text = words.column(name) + ("" if is_as_given else _TRANSFORMED)
            shown[name], change = text, None if is_as_given else fit.result.changed_moderators[name]
            if opaque.setdefault(name, change) != change:
                raise ValueError(
                    "One fit's pipeline changes a moderator's units for good. Plot it apart."
                )

    def texts(column: str, values: Sequence[Any]) -> list[str]:
        pairs = zip(values, _texts(values), strict=True)
        return [words.level(column, value, text) for value, text in pairs]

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
    if several := [name for name, value in held.items() if np.ndim(value)]:
        raise ValueError(
            f"values gives several values of {several[0]!r}, which is held at one. For a curve at "
            f"each, pass by={several[0]!r}."
        )
    rows = pd.DataFrame(
        [{**held, moderator: x, **({by: v} if by else {})} for v in levels for x in along]
    )

    curves, owners = {}, []
    kinds: dict[Any, Any] = {}
    for (name, fit), result in zip(fits.items(), results, strict=True):
        arms: list[str | None] = [None]
        if len(fit.target.effects) > 1:
            arms = list(
                map(words.column if fit.target.parts else words.of(result).arm, fit.target.effects)
            )
            kinds[result.curve.index_name] = None
        keys = itertools.product([name], arms, [None] if by is None else texts(by, levels))
        bands = fit.band(rows, alpha, simultaneous).reshape(-1, len(along), 3)
        for key, band in zip(keys, bands, strict=True):
            label = ", ".join(str(part) for part in key if part is not None)
            if label in curves:
                raise ValueError(f"Two curves would be called {label!r}. Give each its own label.")
            curves[label] = band
            owners.append(key)

    ax = labelled_axes(ax, shown[moderator], effect)
    ticks = texts(moderator, along) if domain[moderator].discrete else None
    is_crowded = len(fits) > 1 and len(curves) > 2 and ticks is None
    handles = _draw(ax, along, ticks, curves, _looks(owners) if is_crowded else ())
    if list(handles) != [""]:
        small = {"fontsize": "small", "handlelength": 3, "columnspacing": 1} if is_crowded else {}
        add_legend(ax, handles, ", ".join([*kinds, *([] if by is None else [shown[by]])]), **small)
    title = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} intervals"
    if simultaneous and len(fits) > 1:
        title += " within each fit"
    title += "".join(f"; {shown[name]} = {texts(name, [value])[0]}" for name, value in held.items())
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
    """
    require("sizes", sizes, pd.DataFrame, "skmrt.diagnostics.effect_size")
    # Levels go by position, since a moderator may share its name with the level of the arms.
    names = list(sizes.index.names)
    positions = range(len(names))
    index = sizes.index.set_names(list(positions))
    by_size = sorted(positions, key=lambda j: -len(index.unique(j)))
    moderator = choose("moderator", moderator, [names[j] for j in by_size])
    across = max(j for j in positions if names[j] == moderator)
    sizes = sizes.set_axis(index)
    others = [j for j in positions if j != across]
    along = index.unique(across).sort_values()
    series = sizes.groupby(level=others, sort=False, observed=True) if others else [((), sizes)]
    if len(series) > _MOST_CURVES:
        raise ValueError(
            f"sizes has {len(series):,} combinations of the moderators other than {moderator!r}, "
            "too many to draw. Select some rows first."
        )
    curves = {
        ", ".join(_texts(key if isinstance(key, tuple) else [key])): (
            own[_LIMITS].set_axis(own.index.get_level_values(across)).reindex(along).to_numpy()
        )
        for key, own in series
    }
    is_overall = list(along) == ["overall"]
    ax = labelled_axes(ax, "" if is_overall else moderator, "Effect, in standard deviations")
    is_discrete = along.dtype.kind != "f" or len(along) <= 2
    handles = _draw(ax, list(along), _texts(along) if is_discrete else None, curves)
    if others:
        add_legend(ax, handles, ", ".join(names[j] for j in others))
    if "alpha" in sizes.attrs:
        ax.set_title(
            f"{100 * (1 - sizes.attrs['alpha']):g}% pointwise intervals", fontsize="medium"
        )
    return ax
