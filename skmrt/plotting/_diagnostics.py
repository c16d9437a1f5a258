"""Plots of the diagnostics' results."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skmrt.diagnostics import Breakdown, Overlap, Sensitivity
from skmrt.inference.intervals import t_quantile
from skmrt.inputs.options import check_count
from skmrt.inputs.table import Table
from skmrt.inputs.values import read_feature
from skmrt.nuisance.balance import IMBALANCE
from skmrt.plotting._style import (
    AS_TYPED,
    COLOURS,
    RULE,
    add_legend,
    choose,
    dodge,
    labelled_axes,
    require,
    rows_from_top,
    study_styles,
    styles,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_overlap(report: Overlap, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the distribution of each external study's weights.

    Parameters
    ----------
    report : Overlap
        From `skmrt.diagnostics.overlap`.
    """
    require("report", report, Overlap, "skmrt.diagnostics.overlap")
    floor = "; smaller ones shown at 0.01" if report.weights["weight"].min() < 0.01 else ""
    ax = labelled_axes(ax, f"Weight of an external row (mean 1{floor})", "Share of rows")
    weights = report.weights["weight"].clip(lower=0.01)
    edges = np.geomspace(weights.min() / 1.1, weights.max() * 1.1, 41)
    handles: dict[str, Any] = {}
    style = study_styles(report.table.attrs.get("studies", ()), report.table.index)
    for row in report.table.itertuples():
        colour, _, line = style[row.Index]
        share = np.histogram(weights[report.weights["study"] == row.Index], edges)[0] / row.rows
        label = f"{row.Index}: {row.effective_size:,.0f} of {row.rows:,}"
        handles[label] = ax.stairs(share, edges, color=colour, linestyle=line, linewidth=1.5)
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("{x:g}" if edges[-1] < 10 * edges[0] else "")
    ax.axvline(1, **RULE)
    add_legend(ax, handles, "Effective rows")
    return ax


def plot_balance(report: Overlap, *, n_terms: int = 15, ax: "Axes | None" = None) -> "Axes":
    """Plot the balance of the shared moderators before and after tilting.

    Parameters
    ----------
    report : Overlap
        From `skmrt.diagnostics.overlap`.
    n_terms : int, default=15
        The most terms to show, the least balanced first.
    """
    require("report", report, Overlap, "skmrt.diagnostics.overlap")
    if report.balance.empty:
        raise ValueError(
            "report has no balance to plot, since S is constant. Add shared_moderators."
        )
    worst = report.balance[["before", "after"]].abs().max(axis=1).groupby(level="term").max()
    terms = list(worst.nlargest(check_count("n_terms", n_terms)).index)
    ax = labelled_axes(ax, "Standardised mean difference, external minus internal", "Term")
    handles, studies = {}, report.table.index
    style = study_styles(report.table.attrs.get("studies", ()), studies)
    for j, study in enumerate(studies):
        colour, marker, _ = style[study]
        own = report.balance.xs(study, level="study").loc[terms]
        y = np.arange(len(terms)) + dodge(j, len(studies))
        ax.hlines(y, own["before"], own["after"], color=colour, linewidth=0.6)
        for when, face in (("before", "white"), ("after", colour)):
            label = f"{study}, {when}" if len(studies) > 1 else f"{when} tilting"
            (handles[label],) = ax.plot(own[when], y, marker, color=colour, markerfacecolor=face)
    ax.axvspan(-IMBALANCE, IMBALANCE, color="0.93", zorder=0)
    ax.axvline(0, **RULE)
    rows_from_top(ax, terms)
    add_legend(ax, handles)
    return ax


def _draw_band(ax: "Axes", table: pd.DataFrame) -> tuple[Any, ...]:
    """Draw an estimate and its interval along the index, and return their handle."""
    band = ax.fill_between(table.index, table["lower"], table["upper"], alpha=0.18, fc=COLOURS[0])
    return band, *ax.plot(table.index, table["estimate"], color=COLOURS[0])


def plot_sensitivity(
    report: Sensitivity, term: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot a coefficient and its interval against the shift in the external effect.

    Parameters
    ----------
    report : Sensitivity
        From `skmrt.diagnostics.sensitivity`.
    term : str, optional
        The coefficient; by default the first.
    """
    require("report", report, Sensitivity, "skmrt.diagnostics.sensitivity")
    term = choose("term", term, list(report.tipping_points.index))
    own, tipping = report.table.xs(term, level="term"), report.tipping_points.loc[term]
    ax = labelled_axes(
        ax, f"External minus internal effect ({report.scale})", f"Coefficient of {term}"
    )
    handles: dict[str, Any] = {
        f"estimate and {100 * (1 - report.alpha):g}% interval": _draw_band(ax, own)
    }
    ax.set_title(textwrap.fill(" ".join(report._caveats(term)), 85), fontsize="small")
    for side, style in (("below", "--"), ("above", ":")):
        if not np.isnan(shift := tipping[f"shift_{side}"]):
            label = f"turns {tipping[f'becomes_{side}']} at {shift:.3g}"
            handles[label] = ax.axvline(shift, color=COLOURS[1], linestyle=style)
    ax.axhline(0, **RULE)
    ax.axvline(0, **RULE)
    add_legend(ax, handles)
    return ax


def plot_breakdown(
    report: Breakdown, term: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot a coefficient's interval as the bound grows, beside the internal study's own.

    Parameters
    ----------
    report : Breakdown
        From `skmrt.diagnostics.breakdown`.
    term : str, optional
        The coefficient; by default the first.
    """
    require("report", report, Breakdown, "skmrt.diagnostics.breakdown")
    term = choose("term", term, list(report.values.index))
    own = report.table.xs(term, level="term")
    own = own[np.isfinite(own.index)]
    ax = labelled_axes(ax, f"Bound on the discrepancy ({report.scale})", f"Coefficient of {term}")
    handles: dict[str, Any] = {"borrowing": _draw_band(ax, own)}
    for limit in report.internal.loc[term, ["lower", "upper"]]:
        handles["own trial alone"] = ax.axhline(limit, color=COLOURS[1], linestyle="--")
    if np.isfinite(value := report.values[term]):
        handles[f"includes 0 from {value:.3g}"] = ax.axvline(value, color=COLOURS[2], linestyle=":")
    ax.axhline(0, **RULE)
    ax.margins(x=0)
    add_legend(ax, handles, f"{100 * (1 - report.alpha):g}% intervals")
    return ax


def _binned(frame: pd.DataFrame, alpha: float) -> pd.Series:
    """Average one bin, with an interval clustered by participant."""
    shares = frame["weight"] / frame["weight"].sum()
    mean = shares @ frame["residual"]
    sums = (shares * (frame["residual"] - mean)).groupby(frame["participant"]).sum().to_numpy()
    margin, n = np.nan, len(sums)
    if n > 1:
        margin = t_quantile(n - 1, alpha) * np.sqrt(sums @ sums * n / (n - 1))
    return pd.Series({"x": shares @ frame["x"], "mean": mean, "margin": margin})


def plot_residuals(
    residuals: pd.DataFrame,
    X: Any = None,
    column: str | None = None,
    *,
    n_bins: int = 8,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each study's mean residuals in bins, to check the shared moderators' formula.

    A curve says that the formula lacks a term. A gap between studies says that the effect is not
    shared. The intervals are clustered by participant and take the fitted effect as given.

    Parameters
    ----------
    residuals : pandas.DataFrame
        From `skmrt.diagnostics.residuals`.
    X : data frame or array, optional
        The X that they were computed from, to take `column` from.
    column : str, optional
        The column of `X` to plot against; by default the fitted effect.
    n_bins : int, default=8
        The number of bins, of equally many rows, for a numeric column.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.
    """
    require("residuals", residuals, pd.DataFrame, "skmrt.diagnostics.residuals")
    frame, n_bins = residuals.reset_index(), check_count("n_bins", n_bins)
    values: Any = frame["fitted"].to_numpy()
    if (X is None) != (column is None):
        raise ValueError("X and column go together. Pass both, or neither for the fitted effect.")
    if column is not None:
        table = Table(X)
        table.require(column, "column")
        values = read_feature(table.column(column), frame["row"].to_numpy())
    ax = labelled_axes(ax, column or "Fitted effect given S", "Mean residual of the S-model")
    if isinstance(values, pd.Categorical):
        ax.set_xticks(range(len(values.categories)), list(map(str, values.categories)), **AS_TYPED)
        values, n_bins = np.where(values.codes < 0, np.nan, values.codes), len(values.categories)
    frame = frame.assign(x=values, weight=frame.get("weight", 1.0))
    few = frame["x"].nunique() <= n_bins
    frame["bin"] = values if few else pd.qcut(values, n_bins, labels=False, duplicates="drop")
    step = (np.ptp(frame.groupby("bin")["x"].mean().to_numpy()) or 1) / 12
    series = frame.groupby(["study", "arm"][: 1 + (frame["arm"].nunique() > 1)], sort=False)
    handles: dict[str, Any] = {}
    style = study_styles(residuals.attrs.get("studies", ()), frame["study"].unique())
    for j, ((key, own), (_, marker, _)) in enumerate(zip(series, styles(), strict=False)):
        colour = style[key[0]][0]
        bins = pd.DataFrame([_binned(part, alpha) for _, part in own.groupby("bin")])
        x, label = bins["x"] + step * dodge(j, len(series)), ", ".join(map(str, key))
        handles[label] = ax.errorbar(x, bins["mean"], bins["margin"], fmt=marker, color=colour)
    ax.axhline(0, **RULE)
    add_legend(ax, handles, "Study" if frame["arm"].nunique() == 1 else "Study, arm")
    return ax
