"""Every row of the trials as it was recorded, with nothing left out for being incomplete."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmrt._messages import plain
from skmrt._typing import Array
from skmrt.inputs.times import read_times
from skmrt.inputs.treatment import find_arms, read_probabilities
from skmrt.inputs.user_data import UserData
from skmrt.inputs.values import read_outcome

_MOST_TIMES = 1000  # distinct ones; more are put in bins
_N_BINS = 200


@dataclass(frozen=True, eq=False)
class TrialRows:
    """One entry for each row that has a study and a participant."""

    positions: Array  # in X
    studies: tuple[Any, ...]
    study: Array
    people: pd.MultiIndex  # the (study, participant) pairs
    person: Array
    time_name: str
    time: Array  # as it was given
    periods: pd.Index  # the times that rows are counted by
    period: Array
    available: Array  # 1, 0, or -1 where it is missing
    arms: tuple[Any, ...]
    arm: Array  # -1 where it is missing
    p_h: Array  # (arms, rows); NaN where it is missing or the row is unavailable
    y: Array  # likewise

    @property
    def is_assigned(self) -> Array:
        """Mark the available rows whose treatment is known."""
        return (self.available == 1) & (self.arm >= 0)

    @property
    def is_checkable(self) -> Array:
        """Mark those of them whose probabilities are known too."""
        return self.is_assigned & ~np.isnan(self.p_h.sum(axis=0))


def _periods(time: Array) -> tuple[Array, pd.Index]:
    """Group the times, where they are so fine that few rows share one."""
    codes, distinct = pd.factorize(time, sort=True)
    is_date = time.dtype.kind in "mM"
    if is_date and np.ptp(time) > np.timedelta64(7, "D"):
        time = pd.Index(time).floor("D").to_numpy()
    elif len(distinct) > _MOST_TIMES:
        width = np.ptp(time) / _N_BINS
        time = time.min() + width * np.minimum((time - time.min()) // width, _N_BINS - 1)
    elif not is_date and (distinct == distinct.round()).all():
        return codes, pd.Index(distinct.astype(np.int64))
    codes, distinct = pd.factorize(time, sort=True)
    return codes, pd.Index(distinct)


def read_rows(data: UserData, time: Any, reference: Any) -> TrialRows:
    """Read the arguments of `describe_trial`."""
    study, ids = data.study_labels, data.ids
    rows = np.flatnonzero((study.codes >= 0) & (ids.codes >= 0))
    available = data.available[rows]
    on = available == 1
    if not on.any():
        raise ValueError("No row is available. Check `availability`: 1 means available.")
    arms = find_arms(data.treatments, rows[on], reference, data.A.label)
    arm = data.treatments.recode([arms.position(plain(v)) for v in data.treatments.values], rows)
    y, p_h = np.full(len(rows), np.nan), np.full((len(arms.labels), len(rows)), np.nan)
    y[on], p_h[:, on] = read_outcome(data.y, rows[on]), read_probabilities(data.p_h, arms, rows[on])

    n_ids = len(ids.values)
    person, keys = pd.factorize(study.codes[rows] * n_ids + ids.codes[rows], sort=True)
    people = pd.MultiIndex(
        [pd.Index(list(data.studies), tupleize_cols=False), pd.Index(ids.values)],
        [keys // n_ids, keys % n_ids], names=["study", "participant"], verify_integrity=False,
    )  # fmt: skip
    if time is None:
        name, times = "row", pd.Series(person).groupby(person).cumcount().to_numpy() + 1.0
    else:
        column = data.table.argument("time", time)
        name, times = column.name or "time", read_times(column)[rows]
    period, periods = _periods(times)
    return TrialRows(
        rows, data.studies, study.codes[rows], people, person, name, times, periods, period,
        available, arms.labels, arm, p_h, y,
    )  # fmt: skip
