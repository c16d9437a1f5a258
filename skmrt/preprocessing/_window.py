"""Outcomes that span several decision points."""

from typing import Any

import numpy as np
import pandas as pd

from skmrt._messages import count_rows, listing, warn
from skmrt._typing import Array
from skmrt.exceptions import AvailabilityWarning, WindowWarning
from skmrt.inputs.exports import warn_of_codes
from skmrt.inputs.options import check_choice, check_count, check_flag
from skmrt.inputs.table import Column, Table
from skmrt.inputs.times import read_times
from skmrt.inputs.treatment import find_arms, read_probabilities, resolve_probabilities
from skmrt.inputs.values import read_labels, read_outcome, read_yes_no, refuse_missing

_GAP = 1.5  # times the usual step


def _codes(column: Column) -> Array:
    codes = read_labels(column.values).codes.astype(np.int64)
    refuse_missing(codes < 0, np.arange(len(codes)), column.label, "Fill it in, or remove the row.")
    return codes


def _not_treated_weight(table: Table, A: Any, p_h: Any, availability: Any, reference: Any) -> Array:
    """Return 1{A = 0} / P(A = 0), which is 1 on an unavailable row."""
    rows = np.arange(table.n_rows)
    if availability is not None:
        column = table.argument("availability", availability)
        available = read_yes_no(column)
        refuse_missing(available < 0, rows, column.label, "Fill it in.")
        rows = np.flatnonzero(available)
    treatment = table.argument("A", A)
    labels = read_labels(treatment.values)
    arms = find_arms(labels, rows, reference, treatment.label)
    arm = np.array([*map(arms.position, labels.values), -1])[labels.codes]
    refuse_missing(
        arm[rows] < 0, rows, treatment.label, "Fill it in, or mark the row as unavailable."
    )
    untreated = read_probabilities(resolve_probabilities(table, p_h), arms, rows)[0]
    refuse_missing(np.isnan(untreated), rows, "p_h", "A window needs it on every available row.")
    off_protocol = np.setdiff1d(np.flatnonzero(arm > 0), rows)
    if len(off_protocol):
        warn(
            f"{treatment.label} shows a treatment while unavailable in {count_rows(off_protocol)}. "
            "The weights count those rows as untreated, since nothing was randomized there. Check "
            "that `availability` is 1 where the participant could be treated.",
            AvailabilityWarning,
        )
    weight = np.ones(table.n_rows)
    weight[rows] = (arm[rows] == 0) / untreated
    return weight


def window(
    df: Any,
    y: Any,
    A: Any,
    *,
    groups: Any,
    time: Any,
    p_h: Any,
    length: int,
    availability: Any = None,
    study: Any = None,
    combine: str = "sum",
    per_decision: bool = False,
    reference: Any = None,
) -> pd.DataFrame:
    """Make an outcome over several decision points, and the weight that goes with it.

    Fit with the outcome as `y` and the weight as `sample_weight`. The effect is then that of
    treating now and not again within the window (Qian et al. 2021).

    Parameters
    ----------
    df : data frame
        One row per participant and decision point, in any order, the unavailable ones included.
    y, A, groups, p_h, availability, study
        As in an estimator's `fit`. `y` is the outcome that follows each single decision point.
    time : str or array-like
        Numbers, timestamps or ISO 8601 text that order each participant's rows.
    length : int
        The number of decision points in a window, which starts at the row itself.
    combine : {"sum", "any"}, default="sum"
        Whether to add the outcomes, or to give 1 where any of them is an event.
    per_decision : bool, default=False
        With "any": whether the weight stops at the first event, which keeps more rows.
    reference : label, optional
        The arm that is no treatment, where A is not boolean or 0..K.

    Returns
    -------
    pandas.DataFrame
        Columns outcome and weight, on the index of `df`. The outcome is NaN wherever one of
        the window's outcomes is missing, even if another is an event: otherwise being missing
        would depend on the outcome.

    Warns
    -----
    WindowWarning
        With the number of windows that span a gap in time, a step of over 1.5 times the median
        one, and the number that the participant's last row cuts short. Also where `per_decision`
        meets missing outcomes.
    AvailabilityWarning
        Where an unavailable row is treated. It counts as untreated.

    Examples
    --------
    >>> import warnings
    >>> import pandas as pd
    >>> df = pd.DataFrame({"id": 1, "t": [1, 2, 3], "y": [1, 2, 4], "a": [1, 0, 1]})
    >>> with warnings.catch_warnings(action="ignore"):  # the last window is cut short
    ...     window(df, "y", "a", groups="id", time="t", p_h=0.5, length=2)
       outcome  weight
    0      3.0     2.0
    1      6.0     0.0
    2      4.0     1.0
    """
    length = check_count("length", length)
    is_any = check_choice("combine", combine, ("sum", "any")) == "any"
    if check_flag("per_decision", per_decision) and not is_any:
        raise ValueError("per_decision=True stops at the first event, so it needs combine='any'.")
    table = Table(df)
    who, clock = _codes(table.argument("groups", groups)), table.argument("time", time)
    if study is not None:
        who += _codes(table.argument("study", study)) * table.n_rows
    times, outcome = read_times(clock), table.argument("y", y)
    refuse_missing(np.isnan(times), np.arange(len(times)), clock.label, "Every row needs its time.")
    times = (times - times.min()).astype(float)
    order = np.lexsort((times, who))
    values = read_outcome(outcome, np.arange(table.n_rows))[order]
    warn_of_codes(values, outcome.label)  # once it is added to others, no fit can see it
    if is_any and (values < 0).any():
        raise ValueError(
            f"{outcome.label} is negative in {count_rows(order[values < 0])}, but combine='any' "
            "needs events or their counts. Pass a 0/1 outcome."
        )
    factor = _not_treated_weight(table, A, p_h, availability, reference)[order]
    who, steps = who[order], np.diff(times[order])
    continues = who[1:] == who[:-1]
    if len(repeated := order[1:][continues & (steps == 0)]):
        raise ValueError(
            f"{clock.label} is repeated within a participant in {count_rows(repeated)}, for "
            f"example {listing(clock.values.iloc[repeated[:1]])}. Give each decision point its "
            "own time, and pass `study` if ids are reused between studies."
        )
    is_gap = continues & (steps > _GAP * np.median(steps[continues] if continues.any() else 0))

    total, event, weight = values.copy(), values > 0, np.ones(len(order))
    reached, spans_gap = np.arange(len(order)), np.zeros(len(order), dtype=bool)
    for lag in range(1, min(length, len(order) + 1)):  # `reached` are the windows with this lag
        reached = reached[reached + lag < len(order)]
        reached = reached[who[reached + lag] == who[reached]]
        weight[reached] *= np.where(per_decision & event[reached], 1, factor[reached + lag])
        total[reached] += values[reached + lag]
        event[reached] |= values[reached + lag] > 0
        spans_gap[reached] |= is_gap[reached + lag - 1]
    if count := np.count_nonzero(spans_gap):
        warn(
            f"{count:,} windows span one of {np.count_nonzero(is_gap):,} gaps in {clock.label}, so "
            "they cover more time than the others. Add the missing decision points as unavailable "
            "rows, or number the decision points if they are unevenly spaced by design.",
            WindowWarning,
        )
    if short := len(order) - len(reached):
        warn(
            f"{short:,} windows are cut short by the end of the study, so they cover fewer than "
            f"{length} decision points. To leave them out, set the weight to 0 on each "
            f"participant's last {length - 1} rows.",
            WindowWarning,
        )
    if per_decision and length > 1 and (gaps := np.count_nonzero(np.isnan(total) & (weight > 0))):
        warn(
            f"{gaps:,} windows of positive weight lack an outcome, and per_decision=True keeps the "
            "treatments that follow an event. If a treatment affects whether its outcome is "
            "observed, being missing then depends on the window's outcome, and no choice of "
            "`missing` removes the bias. Unless you can rule that out, use per_decision=False.",
            WindowWarning,
        )
    back = np.argsort(order)
    combined = np.where(np.isnan(total), np.nan, event) if is_any else total
    frame = pd.DataFrame({"outcome": combined[back], "weight": weight[back]}, table.index)
    # pandas hands attrs on to a column, so a fit that is given the weight can name its estimand.
    frame.attrs["window_length"] = length
    return frame
