"""Whether a trial ran as planned."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skmrt._messages import listing
from skmrt._typing import Array
from skmrt.diagnostics._trial_balance import balance_table, read_covariates
from skmrt.diagnostics._trial_comparison import comparison_table, split_by_study
from skmrt.diagnostics._trial_flags import find_flags
from skmrt.diagnostics._trial_rows import TrialRows, read_rows
from skmrt.inference.frame import WideFrame
from skmrt.inference.printout import Printable, Printout
from skmrt.inputs.user_data import UserData

_MOST_PRINTED = 25  # findings


@dataclass(frozen=True, eq=False, repr=False)
class TrialDescription(Printable):
    """Hold the counts and the flags that `describe_trial` found.

    Attributes
    ----------
    by_study : pandas.DataFrame
        Its participants; its decision_points, the number available and their share, availability;
        and of the available ones, the number treated, the number expected under p_h, and the number
        with a missing outcome, in all and as ``missing[arm]``. With three or more arms there are
        also ``treated[arm]`` and ``expected[arm]``.
    by_participant : pandas.DataFrame
        The same counts by study and participant, with the time of their last_row and last_outcome.
    by_time : pandas.DataFrame
        The same by study and time.
    balance : pandas.DataFrame
        By study, covariate and arm: the reference_mean and the arm's mean, weighted by 1/p_h;
        their difference in standard deviations; its pvalue; and whether it is flagged, for being
        over 0.1 and significant at 1% over the whole table.
    comparison : pandas.DataFrame
        The outcome and each covariate, with a column for each study, over the available rows: a
        number's mean, sd, min and max, each level's share, and the share that is missing.
    flags : pandas.DataFrame
        One row per finding: its kind, any study, participant and time, and the finding in words.
    cells : pandas.DataFrame
        The counts by study, participant and time, which `plot_trial` draws.
    time_name : str
        What the times are.
    """

    by_study: pd.DataFrame
    by_participant: pd.DataFrame
    by_time: pd.DataFrame
    balance: pd.DataFrame
    flags: pd.DataFrame
    cells: pd.DataFrame
    time_name: str
    comparison: pd.DataFrame | None = field(default=None, kw_only=True)

    def _printout(self) -> Printout:
        findings = self.flags["finding"].tolist()
        notes = findings[:_MOST_PRINTED] or ["Nothing is flagged."]
        if len(findings) > _MOST_PRINTED:
            notes.append(f"{len(findings) - _MOST_PRINTED:,} more findings are in .flags.")
        covariates = self.balance.index.unique("covariate")
        facts = {"Time": self.time_name, "Balance checked on": listing(covariates) or "nothing"}
        counts = self.by_study.astype(object).T.rename_axis("study")
        tables = {"Counts": counts}
        if self.comparison is not None and len(self.by_study) > 1:
            tables["Comparison"] = self.comparison
        return Printout("How the trial ran", self.by_study, facts, tables, notes)


def _counts(rows: TrialRows, group: Array) -> pd.DataFrame:
    """Count the rows in each of the groups 0, 1, ..."""

    def total(values: Array) -> Array:
        sums = np.bincount(group, values)
        return sums.astype(int) if values.dtype == bool else sums

    on, is_checkable = rows.available == 1, rows.is_checkable
    expected = np.where(is_checkable, rows.p_h, 0)
    blank = np.where(total(rows.is_assigned & ~is_checkable) > total(is_checkable), np.nan, 1)
    missing = on & np.isnan(rows.y)
    columns = {
        "decision_points": np.bincount(group),
        "available": total(on),
        "availability": total(on) / np.bincount(group),
        "treated": total(on & (rows.arm > 0)),
        "expected": total(expected[1:].sum(axis=0)) * blank,
        "missing": total(missing),
    }
    for k, arm in enumerate(rows.arms):
        if k and len(rows.arms) > 2:
            columns[f"treated[{arm}]"] = total(on & (rows.arm == k))
            columns[f"expected[{arm}]"] = total(expected[k]) * blank
    for k, arm in enumerate(rows.arms):
        columns[f"missing[{arm}]"] = total(missing & (rows.arm == k))
    return pd.DataFrame(columns)


def _counts_by_time(rows: TrialRows, group: Array, labels: pd.Index) -> pd.DataFrame:
    """Count the rows of each study, or each participant, at each time that they have."""
    key = np.where(rows.period < 0, -1, group * len(rows.periods) + rows.period)
    cell, keys = pd.factorize(key, sort=True)
    counts, keys = _counts(rows, cell)[keys >= 0], keys[keys >= 0]  # a row may have no time
    owners = labels[keys // len(rows.periods)].to_frame(index=False)
    index = pd.MultiIndex.from_frame(owners.assign(time=rows.periods[keys % len(rows.periods)]))
    return counts.set_axis(index)


def describe_trial(
    X: Any,
    y: Any,
    A: Any,
    study: Any = None,
    *,
    groups: Any,
    p_h: Any,
    availability: Any = None,
    time: Any = None,
    covariates: Any = None,
    reference: Any = None,
) -> TrialDescription:
    """Check that each trial ran as planned. No effect is estimated, so it can precede unblinding.

    Parameters
    ----------
    X, y, A, study, groups, p_h, availability
        As in `fit`. Values may be missing, and `p_h` may be None.
    time : str or array-like, optional
        Numbers, timestamps, periods or ISO 8601 text. Several decision points may share one, as
        they do a day. Timestamps are counted by the day in their own zone, numbers with fine
        fractions by their whole part, and over 1,000 distinct numbers in 200 bins. The default is
        each row's place among its participant's, in X's order.
    covariates : str or list of str, optional
        A formula or the columns whose balance is checked. The default is every other column of
        numbers or of at most 20 levels, but for copies of the treatment and of the outcome.
    reference : label, optional
        The arm that is no treatment, where A is not boolean or 0..K.

    Returns
    -------
    TrialDescription
        Counts, balance and findings. On a sound trial, at most 4% get a flag of the kinds
        "randomization" and "imbalance". The kinds "coding", "units" and "same people" say that the
        studies do not fit together, and `fit` warns of them too.

    Examples
    --------
    >>> from skmrt.planning import Plan
    >>> data = Plan(days=30, per_day=5, effect=0.1).make_data(20)(random_state=0)
    >>> never_sent = data.arguments | {"A": data.A * (data.groups != 7)}
    >>> describe_trial(**never_sent, time="day").flags["finding"].iloc[-1]
    'Participant 7 was treated at 0 of 150 available decision points, where p_h expects 75.0.'
    """
    data = UserData(X, y, A, study, groups, p_h, availability)
    rows = read_rows(data, time, reference)
    studies = pd.Index(list(rows.studies), name="study", tupleize_cols=False)
    present, study_number = np.unique(rows.study, return_inverse=True)
    by_study = _counts(rows, study_number).set_axis(studies[present])
    by_study.insert(0, "participants", np.bincount(rows.people.codes[0])[present])

    times = pd.Series(rows.time)
    last_outcome = times.mask(np.isnan(rows.y)).groupby(rows.person).max().to_numpy()
    last = {"last_row": times.groupby(rows.person).max().to_numpy(), "last_outcome": last_outcome}
    terms = read_covariates(data, rows, covariates)
    balance = balance_table(data, rows, terms)
    data.warn_of_r_logicals(terms.variables)
    split = split_by_study(data, rows, terms)
    return TrialDescription(
        by_study=WideFrame(by_study),
        by_participant=WideFrame(_counts(rows, rows.person).assign(**last).set_axis(rows.people)),
        by_time=WideFrame(_counts_by_time(rows, rows.study, studies)),
        balance=WideFrame(balance),
        flags=find_flags(rows, data, terms, balance, last_outcome, split, covariates is None),
        comparison=WideFrame(comparison_table(split, data.y.name or "y")),
        cells=_counts_by_time(rows, rows.person, rows.people),
        time_name="row, in each participant's order" if time is None else rows.time_name,
    )
