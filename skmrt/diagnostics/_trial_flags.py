"""What is amiss in the record of a trial, in words."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmrt._messages import counted, listing, plain
from skmrt._typing import Array
from skmrt.diagnostics._trial_balance import compare_with_reference
from skmrt.diagnostics._trial_repeats import find_extra_rows
from skmrt.diagnostics._trial_rows import TrialRows
from skmrt.formulas.terms import Terms
from skmrt.inputs.adherence import contradicted, describe_contradiction, tally
from skmrt.inputs.codings import compare_studies, text_beside_numbers
from skmrt.inputs.copies import Study
from skmrt.inputs.exports import describe_codes
from skmrt.inputs.user_data import UserData
from skmrt.inputs.values import read_feature

# Each level is for all the groups of its kind together. With that of balance they sum to 4%.
_STUDY_LEVEL, _PARTICIPANT_LEVEL, _TIME_LEVEL = 0.002, 0.014, 0.014
_MISSINGNESS_LEVEL = _DROPOUT_LEVEL = 0.01
_SHORTEST_DROPOUT = 10  # available rows; real gaps come in runs


class Flag(NamedTuple):
    """One finding."""

    kind: str
    study: Any
    participant: Any
    time: Any
    finding: str


def time_text(time: Any) -> str:
    """Write a time without a needless .0 or midnight."""
    if pd.isna(time):
        return "unknown"
    if isinstance(time, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    return (
        str(pd.Timedelta(time))
        if isinstance(time, np.timedelta64 | pd.Timedelta)
        else f"{time:.10g}"
    )


def _of_study(rows: TrialRows, study: Any, word: str = "of") -> str:
    return f" {word} study {plain(study)!r}" if len(rows.studies) > 1 else ""


def _about_person(rows: TrialRows, kind: str, person: int, text: str, time: Any = None) -> Flag:
    study, label = rows.people[person]
    return Flag(
        kind, study, label, time, f"Participant {listing([label])}{_of_study(rows, study)} {text}"
    )


def _against_p_h(rows: TrialRows, group: Array, level: float) -> Iterator[tuple[int, str]]:
    """Yield each group whose treatments contradict p_h, with its counts in words."""
    on = rows.is_checkable & (group >= 0)
    n, observed, expected = tally(group[on], group.max() + 1, rows.arm[on], rows.p_h[:, on])
    wrong = contradicted(n, observed, expected, level)
    for j in np.flatnonzero(wrong.any(axis=0)).tolist():
        k = np.argmax(wrong[:, j] * np.abs(observed - expected)[:, j])
        what = "treated" if len(rows.arms) == 2 else f"given {rows.arms[k + 1]!r}"
        points = counted(n[j], "available decision point")
        found = f"{what} at {observed[k, j]:,.0f} of {points}"
        yield j, f"{found}, where p_h expects {expected[k, j]:,.1f}."


def _randomization(rows: TrialRows) -> Iterator[Flag]:
    for s, text in _against_p_h(rows, rows.study, _STUDY_LEVEL):
        study = rows.studies[s]
        finding = f"Participants{_of_study(rows, study)} were {text}"
        yield Flag("randomization", study, None, None, finding)
    for s, study in enumerate(rows.studies):
        own = rows.is_checkable & (rows.study == s)
        if not own.any():
            continue
        if how := describe_contradiction(rows.arm[own], rows.p_h.compress(own, 1), rows.arms):
            finding = f"The treatments{_of_study(rows, study, 'in')} {how}"
            yield Flag("randomization", study, None, None, finding)
    for person, text in _against_p_h(rows, rows.person, _PARTICIPANT_LEVEL):
        yield _about_person(rows, "randomization", person, f"was {text}")
    study_period = np.where(rows.period < 0, -1, rows.study * len(rows.periods) + rows.period)
    for j, text in _against_p_h(rows, study_period, _TIME_LEVEL):
        study, time = rows.studies[j // len(rows.periods)], rows.periods[j % len(rows.periods)]
        when = f"At {rows.time_name} {time_text(time)}"
        finding = f"{when}, participants{_of_study(rows, study)} were {text}"
        yield Flag("randomization", study, None, time, finding)


def _by_person(rows: TrialRows, marked: Array) -> Iterator[tuple[int, int, Any]]:
    """Yield each participant who has marked rows, with their number and their first time."""
    found = pd.Series(rows.time[marked]).groupby(rows.person[marked]).agg(["size", "min"])
    return zip(found.index, found["size"], found["min"], strict=True)


def _records(rows: TrialRows, data: UserData) -> Iterator[Flag]:
    for person, count, first in _by_person(rows, rows.is_off_protocol):
        when = f"first at {rows.time_name} {time_text(first)}"
        text = f"was treated while unavailable at {counted(count, 'decision point')}, {when}."
        yield _about_person(rows, "treated while unavailable", person, text, first)

    extra, usual = find_extra_rows(rows, data.table)
    why = (
        "such rows are copies of others"
        if usual is None
        else f"each time usually has {counted(usual, 'row')}"
    )
    for person, count, first in _by_person(rows, extra):
        when = f"first at {rows.time_name} {time_text(first)}"
        text = f"has {counted(count, 'extra row')} at repeated times, {when}; {why}."
        yield _about_person(rows, "repeated time", person, text, first)

    # An observational study has no p_h. But one that is given and wholly blank is a fault.
    has_p_h = np.bincount(rows.study, rows.is_checkable, len(rows.studies)) > 0
    has_p_h |= data.p_h is not None and not has_p_h.any()
    for what, lacking in {
        "availability": rows.available < 0,
        "treatment": (rows.available == 1) & (rows.arm < 0),
        "time": (rows.available == 1) & (rows.period < 0),
        "p_h": rows.is_assigned & ~rows.is_checkable & has_p_h[rows.study],
    }.items():
        for s, count in zip(*np.unique(rows.study[lacking], return_counts=True), strict=True):
            study = rows.studies[s]
            finding = f"The {what} is missing on {counted(count, 'row')}{_of_study(rows, study)}."
            yield Flag("missing value", study, None, None, finding)


def _missing_outcomes(rows: TrialRows, last_outcome: Array) -> Iterator[Flag]:
    chosen = np.flatnonzero(rows.is_assigned)
    found = list(compare_with_reference(rows, chosen, 1.0 * np.isnan(rows.y[chosen])))
    for study, arm, untreated, treated, _, pvalue in found:
        if pvalue < _MISSINGNESS_LEVEL / len(found):
            finding = (
                f"Missing outcomes differ by arm{_of_study(rows, study, 'in')}: {treated:.1%} of "
                f"arm {arm!r}, against {untreated:.1%} of arm {rows.arms[0]!r} (p = {pvalue:.2g})."
            )
            yield Flag("missingness", study, None, None, finding)

    on = rows.available == 1
    last_day = pd.Series(rows.day).mask(np.isnan(rows.y)).groupby(rows.person).max().to_numpy()
    trailing = on & np.isnan(rows.y) & (rows.period >= 0) & ~(rows.day <= last_day[rows.person])
    before = on & ~trailing
    gaps, sizes = (
        np.bincount(rows.study, m, len(rows.studies)) for m in (before & np.isnan(rows.y), before)
    )
    for person, count, _ in _by_person(rows, trailing):
        # A run of gaps counts only if the study's scattered ones would hardly make it.
        s = rows.people.codes[0][person]
        chance = (gaps[s] / max(sizes[s], 1)) ** count * len(rows.people)
        if count >= _SHORTEST_DROPOUT and chance < _DROPOUT_LEVEL:
            last = None if np.isnan(last_outcome[person]) else last_outcome[person]
            since = "at all" if last is None else f"after {rows.time_name} {time_text(last)}"
            text = f"has no outcome {since}, over {counted(count, 'available decision point')}."
            yield _about_person(rows, "dropout", person, text, last)


def _imbalance(rows: TrialRows, balance: pd.DataFrame) -> Iterator[Flag]:
    for (study, covariate, arm), row in balance[balance["flagged"]].iterrows():
        finding = (
            f"{covariate!r} differs by {row['difference']:+.2f} standard deviations between arms "
            f"{arm!r} and {rows.arms[0]!r}{_of_study(rows, study, 'in')} "
            f"(p = {row['pvalue']:.2g}). That is an imbalance, unless it follows the treatment."
        )
        yield Flag("imbalance", study, None, None, finding)


def _missing_codes(rows: TrialRows, data: UserData, covariates: Terms) -> Iterator[Flag]:
    findings = [describe_codes(rows.y, data.y.label)]
    for name, as_category in covariates.variables.items():
        values = read_feature(
            data.table.column(name), rows.positions[rows.is_assigned], as_category
        )
        if not as_category or isinstance(values, pd.Categorical):
            findings.append(describe_codes(values, f"Column {name!r}"))
    yield from (Flag("missing code", None, None, None, text) for text in findings if text)


def find_flags(
    rows: TrialRows,
    data: UserData,
    covariates: Terms,
    balance: pd.DataFrame,
    last_outcome: Array,
    studies: list[Study],
    is_default: bool,
) -> pd.DataFrame:
    """List the findings. `last_outcome` is the time of each participant's.

    `is_default` says that the user named no covariates.
    """
    faults = compare_studies(studies, data.y.label, has_units=None)
    # Such a column cannot be read, so by default it is no covariate.
    passed_over = [n for n in data.features if n not in covariates.variables and is_default]
    mixed = (text_beside_numbers(data.table.column(n), data.study_labels) for n in passed_over)
    flags = [
        *(Flag(fault.kind, fault.study, None, None, fault.text) for fault in faults),
        *(Flag("coding", None, None, None, text) for text in mixed if text),
        *_randomization(rows),
        *_imbalance(rows, balance),
        *_records(rows, data),
        *_missing_codes(rows, data, covariates),
        *_missing_outcomes(rows, last_outcome),
    ]
    if nameless := data.table.n_rows - len(rows.positions):
        finding = f"The study or participant is missing on {counted(nameless, 'unavailable row')}."
        flags.append(Flag("missing value", None, None, None, f"{finding} They are not counted."))
    return pd.DataFrame(flags, columns=list(Flag._fields), dtype=object)
