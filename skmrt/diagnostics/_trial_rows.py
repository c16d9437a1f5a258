"""Every row of the trials as it was recorded, with nothing left out for being incomplete."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmrt._lazy import lazy
from skmrt._messages import plain
from skmrt._typing import Array
from skmrt.inputs.codings import refuse_other_arms
from skmrt.inputs.times import read_times
from skmrt.inputs.treatment import find_arms, is_treatment, read_probabilities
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
    time: Array  # as it was given, on its own clock; NaN or NaT where it is missing
    instant: Array  # likewise in UTC, where no hour comes twice
    day: Array  # the time, rounded down where it runs over several days
    periods: pd.Index  # the times that rows are counted by
    period: Array  # -1 where the time is missing
    available: Array  # 1, 0, or -1 where it is missing
    arms: tuple[Any, ...]
    arm: Array  # -1 where it is missing
    is_off_protocol: Array  # treated while unavailable
    p_h: Array  # (arms, rows); NaN where it is missing or the row is unavailable
    y: Array  # likewise

    @lazy
    def is_assigned(self) -> Array:
        """Mark the available rows whose treatment is known."""
        return (self.available == 1) & (self.arm >= 0)

    @lazy
    def is_checkable(self) -> Array:
        """Mark those of them whose probabilities are known too."""
        return self.is_assigned & ~np.isnan(self.p_h.sum(axis=0))


def _days(time: Array) -> Array:
    """Round the times down to their days, so that a day's number and its timestamps count alike."""
    if time.dtype.kind in "mM":
        days = pd.Index(time).floor("D")
        return days.to_numpy() if days.nunique() > 1 else time
    # Numbers with fractions that few rows share, such as 3.41 days, are taken in whole units.
    distinct = pd.factorize(time)[1]
    is_fine = len(distinct) > min(len(time) / 2, _MOST_TIMES)
    return np.floor(time) if is_fine and 2 < np.ptp(distinct) < _MOST_TIMES else time


def _periods(day: Array) -> tuple[Array, pd.Index]:
    """Number the times that rows are counted by, in bins where there are too many."""
    codes, distinct = pd.factorize(day, sort=True)
    is_date = day.dtype.kind in "mM"
    is_whole_days = is_date and (pd.Index(distinct).floor("D") == distinct).all()
    if len(distinct) > _MOST_TIMES and not is_whole_days:
        width = np.ptp(distinct) / _N_BINS
        bins = np.minimum((distinct - distinct[0]) // width, _N_BINS - 1)
        place, distinct = pd.factorize(distinct[0] + width * bins, sort=True)
        codes = np.append(place, -1)[codes]
    elif not is_date and (distinct == distinct.round()).all():
        distinct = distinct.astype(np.int64)
    return codes, pd.Index(distinct)


def read_rows(data: UserData, time: Any, reference: Any) -> TrialRows:
    """Read the arguments of `describe_trial`."""
    study, ids = data.study_labels, data.ids
    rows = np.flatnonzero((study.codes >= 0) & (ids.codes >= 0))
    available = data.available[rows]
    on = available == 1
    if not on.any():
        raise ValueError("No row is available. Check `availability`: 1 means available.")
    refuse_other_arms(data.treatments, study, rows[on], data.A.label)
    arms = find_arms(data.treatments, rows[on], reference, data.A.label)
    arm = data.treatments.recode([arms.position(plain(v)) for v in data.treatments.values], rows)
    y, p_h = np.full(len(rows), np.nan), np.full((len(arms.labels), len(rows)), np.nan)
    y[on], p_h[:, on] = read_outcome(data.y, rows[on]), read_probabilities(data.p_h, arms, rows[on])

    n_ids = len(ids.values)
    person, keys = pd.factorize(study.codes[rows] * n_ids + ids.codes[rows], sort=True)
    levels = [pd.Index(list(data.studies), tupleize_cols=False), pd.Index(ids.values)]
    codes = [keys // n_ids, keys % n_ids]
    people = pd.MultiIndex(levels, codes, names=["study", "participant"], verify_integrity=False)
    if time is None:
        name = "row"
        times = instants = pd.Series(person).groupby(person).cumcount().to_numpy() + 1.0
    else:
        column = data.table.argument("time", time)
        name = column.name or "time"
        times, instants = read_times(column, local=True)[rows], read_times(column)[rows]
        if np.isnan(times).all():
            raise ValueError(
                f"{column.label} is missing on every row. Fill it in, or leave it out."
            )
    days = _days(times)
    period, periods = _periods(days)
    return TrialRows(
        positions=rows,
        studies=data.studies,
        study=study.codes[rows],
        people=people,
        person=person,
        time_name=name,
        time=times,
        instant=instants,
        day=days,
        periods=periods,
        period=period,
        available=available,
        arms=arms.labels,
        arm=arm,
        is_off_protocol=is_treatment(arms, np.where(available == 0, arm, -1)),
        p_h=p_h,
        y=y,
    )
