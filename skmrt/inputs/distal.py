"""What a distal outcome asks of the rows: the unavailable ones count, as untreated."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from skmrt._messages import count_rows, listing
from skmrt._typing import Array
from skmrt.inputs.assembly import DISTAL_FIX, RowValues
from skmrt.inputs.selection import Candidates
from skmrt.inputs.table import Column
from skmrt.inputs.treatment import Arms
from skmrt.inputs.trial import Trial
from skmrt.inputs.values import read_outcome, refuse_missing


def with_unavailable_rows(found: Candidates) -> Candidates:
    """Make every row of the studies in use a candidate."""
    rows = np.concatenate([found.rows, found.unavailable])
    order = np.argsort(rows, kind="stable")
    study = np.concatenate([found.study, found.unavailable_study])
    return replace(found, rows=rows[order], study=study[order])


def on_every_row(values: RowValues, y: Column, rows: Array, available: Array) -> RowValues:
    """Extend the available rows' values: on the others, the probability of treatment is 0."""
    arm = np.zeros(len(rows), dtype=values.arm.dtype)
    arm[available] = values.arm
    p_h = np.full((2, len(rows)), np.nan)
    if not np.isnan(values.p_h).all():
        p_h[0], p_h[1] = 1, 0
        p_h[:, available] = values.p_h
    return RowValues(read_outcome(y, rows), arm, p_h, available=available)


def require_two_arms(arms: Arms, label: str) -> None:
    """Refuse a treatment of three or more arms."""
    if len(arms.labels) > 2:
        raise ValueError(
            f"{label} has the arms {listing(arms.labels)}, but distal and mediated effects are "
            "defined here for two arms. Compare any treatment with none, with its probability."
        )


def require_one_outcome_each(y: Array, who: Array, rows: Array, ids: Array, label: str) -> None:
    """Refuse an outcome that is not one number, or one gap, on all of a participant's rows."""
    last = np.empty(len(ids))
    last[who] = y
    expected = last[who]
    differs = ~np.isclose(y, expected, rtol=1e-9, atol=0, equal_nan=True)
    if not differs.any():
        return
    first = np.flatnonzero(differs)[0]
    person = listing([ids[who[first]]])
    if np.isnan(y[first] + expected[first]):
        raise ValueError(
            f"{label} is missing (NaN) on some rows of participant {person} and not on others. A "
            "distal outcome stands on every row of its participant: fill it in, as with "
            "df.groupby(participant)[outcome].transform('first')."
        )
    raise ValueError(
        f"{label} varies within participant {person}, and in {count_rows(rows[differs])} in all. A "
        "distal outcome is one number per participant, repeated on their rows: check y and "
        "`groups`. For an outcome that follows each decision point, use WCLS."
    )


def require_whole_participants(
    holes: Mapping[str, Array], dropped: Array, who: Array, rows: Array
) -> None:
    """Refuse to drop a part of someone's rows, which would move the share that is available."""
    is_kept = np.bincount(who, ~dropped) > 0
    for label, hole in holes.items():
        fix = f"missing='drop' leaves out whole participants only. {DISTAL_FIX}"
        refuse_missing(hole & is_kept[who], rows, label, fix)


def is_constant_within_participants(trial: Trial) -> bool:
    """Tell whether the outcome looks distal."""
    for stop in (10, None):  # a few participants settle it for most outcomes
        lengths = trial.lengths[:stop]
        seen = trial.seen[: lengths.sum()]
        who, y = np.repeat(np.arange(len(lengths)), lengths)[seen], trial.y[: len(seen)][seen]
        continues = who[1:] == who[:-1]
        if (y[1:] != y[:-1])[continues].any():
            return False
    return bool(np.count_nonzero(continues) >= len(lengths))
