"""Checks that compare the arguments with one another."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from skmrt._messages import listing, unless_tiny, warn
from skmrt._typing import Array
from skmrt.exceptions import MissingDataWarning, MissingGroupsWarning, ProbabilityWarning
from skmrt.inputs.adherence import (
    CONTRADICTION_SIZE,
    contradicted,
    covariate_z,
    describe_contradiction,
    tally,
)
from skmrt.inputs.trial import Trial
from skmrt.inputs.values import is_missing

_PARTICIPANT_LEVEL = 0.001  # for all participants together
_MISSINGNESS_LEVEL = 0.01
_ARM_Z = 4.0
_MOST_LEVELS = 20
_RANKED_ROWS = 5000
_TIME_WORDS = {
    "t", "time", "timestamp", "datetime", "date", "day", "week", "month", "hour", "slot", "wave",
    "decision", "occasion", "visit", "period", "session", "point",
}  # fmt: skip
_PERSON = re.compile(r"participant|user|subj|person|patient|(\b|_)[pu]id\b", re.IGNORECASE)


def require_every_arm(trial: Trial, label: str, n_rows: int) -> None:
    """Raise unless each study has rows in each arm. X has `n_rows`."""
    arms = trial.arms.labels
    for study, span in zip(trial.studies, trial.spans, strict=True):
        counts = np.bincount(trial.arm[span], minlength=len(arms))
        if not counts.any() and trial.n_weightless:
            raise ValueError(
                f"Study {study!r} has no complete, available row with a sample_weight above 0. "
                "Correct the weights, or remove the study."
            )
        if not counts.any():
            raise ValueError(
                f"Study {study!r} has no available row without missing values. "
                "Check `availability` and the columns in use, or remove the study."
            )
        if not counts.all():
            fix = "Every study must randomize between the same arms; correct A or remove the study."
            only = " one arm only:" if np.count_nonzero(counts) == 1 else ""
            raise ValueError(
                f"Study {study!r} has{only} no available row with {label} equal to "
                f"{listing(arm for arm, n in zip(arms, counts, strict=True) if not n)}. "
                + unless_tiny(n_rows, fix)
            )
        if trial.observed is not None:
            seen = np.bincount(trial.arm[span], trial.observed[span], len(arms))
            if not seen.all():
                raise ValueError(
                    f"Study {study!r} has no observed outcome in arm {arms[seen.argmin()]!r}, so "
                    "there is nothing to weight. Check y, or remove the study."
                )


def warn_of_design(
    trial: Trial, study: Array, who: Array, arm: Array, p_h: Array, dropped: Array
) -> None:
    """Check each study's treatments against p_h, and its dropped rows against the treatments.

    The arrays hold every available row, since those that are left out were randomized too.
    """
    tallies = []
    for s, (label, span) in enumerate(zip(trial.studies, trial.spans, strict=True)):
        people = trial.participant_study == s
        codes = np.repeat(trial.participant_code[people], trial.lengths[people])
        seen = (trial.arm[span], trial.p_h[:, span])
        if trial.dropped[s] or trial.n_weightless or trial.available is not None:
            own = study == s
            if trial.available is None:  # a distal outcome goes missing by participant, not by row
                warn_missing_by_arm(arm[own], dropped[own], trial.arms.labels, label)
            own &= (arm >= 0) & (p_h.min(axis=0) > 0)
            codes, seen = who[own], (arm[own], p_h[:, own])
        if s in trial.unknown_p_h:
            continue
        if finding := describe_contradiction(*seen, trial.arms.labels):
            warn(
                f"The treatments in study {label!r} {finding}{_or_weights(trial)}",
                ProbabilityWarning,
            )
        else:
            tallies.append((label, tally(codes, len(trial.ids), *seen)))
    for label, counts in tallies:
        _warn_of_participants(trial, label, *counts, _PARTICIPANT_LEVEL / len(tallies))


def _or_weights(trial: Trial) -> str:
    if trial.weight is None:
        return ""
    return (
        " This check ignores sample_weight, so weights that depend on the arm can be the cause, as "
        "where they stand in for rows whose outcome is missing. Then p_h may be right: keep those "
        "rows in X, and use missing='weight'."
    )


def _warn_of_participants(
    trial: Trial, study: Any, rows: Array, observed: Array, expected: Array, level: float
) -> None:
    variance = expected * (rows - expected)  # of one row's A, times the rows squared
    is_large = (observed - expected) ** 2 > CONTRADICTION_SIZE**2 * variance
    wrong = contradicted(rows, observed, expected, level) & is_large
    if not wrong.any():
        return
    k, first = np.argwhere(wrong)[0]
    where = f" of study {study!r}" if len(trial.studies) > 1 else ""
    warn(
        f"The treatments of participant {listing(trial.ids[wrong.any(axis=0)])}{where} contradict "
        f"p_h: {listing(trial.ids[[first]])} received arm {trial.arms.labels[k + 1]!r} on "
        f"{observed[k, first]:,.0f} of {rows[first]:,} available rows, where "
        f"{expected[k, first]:,.0f} were expected. If the app failed, the estimate is biased: mark "
        f"those rows as unavailable. See skmrt.diagnostics.describe_trial.{_or_weights(trial)}",
        ProbabilityWarning,
    )


def _words(name: Any) -> set[str]:
    """Split a name such as "userId" or "user.id" into its words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[_.]", " ", str(name))
    return set(spaced.casefold().split())


def names_a_person(name: Any) -> bool:
    """Tell whether a column's name says that it holds people."""
    return bool(_PERSON.search(str(name)))


def warn_if_not_participants(index: pd.MultiIndex) -> None:
    """Warn where the first level of an index, taken for `groups`, may be something else."""
    first, *later = index.names
    is_time = _words(first) & _TIME_WORDS or index.levels[0].dtype.kind in "mM"
    is_time = is_time or isinstance(index.levels[0], pd.PeriodIndex)
    ids = list(filter(_is_id, later))
    if not (names_a_person(first) and _is_id(first)) and (is_time or (ids and not _is_id(first))):
        why = f"the level {ids[0]!r} looks like an id" if ids else "it looks like time"
        warn(
            f"No `groups` given, so the first level of X's index, {index.names[0]!r}, is taken for "
            f"the participant, but {why}. The standard errors depend on it. Pass "
            f"groups={repr(ids[0]) if ids else ''} to say who the participants are.",
            MissingGroupsWarning,
        )


def _is_id(name: Any) -> bool:
    return (names_a_person(name) or "id" in _words(name)) and not _words(name) & _TIME_WORDS


def warn_missing_by_arm(arm: Array, dropped: Array, arms: Sequence[Any], study: Any) -> None:
    """Warn where a chi-square test finds that one study's share of dropped rows differs by arm."""
    known = arm >= 0
    rows = np.bincount(arm[known], minlength=len(arms))
    lost = np.bincount(arm[known], dropped[known], minlength=len(arms))
    if not rows.all() or not 0 < lost.sum() < rows.sum():
        return
    share = lost.sum() / rows.sum()
    statistic = ((lost - rows * share) ** 2 / (rows * share * (1 - share))).sum()
    if special.chdtrc(len(arms) - 1, statistic) < _MISSINGNESS_LEVEL:
        shares = ", ".join(f"{s:.1%} of arm {a!r}" for a, s in zip(arms, lost / rows, strict=True))
        warn(
            f"Missingness differs by arm in study {study!r}: missing='drop' removed {shares}. "
            "If treatment affects whether the outcome is recorded, the estimate may be biased; "
            "use missing='weight', or compare it with one from imputed outcomes.",
            MissingDataWarning,
        )


def copies_outcome(feature: Any, trial: Trial) -> bool:
    """Tell whether a feature is y itself."""
    if isinstance(feature, pd.Categorical):
        return False
    for stop in (50, None):  # a few rows settle it for most features
        known = trial.seen[:stop] & ~np.isnan(feature[:stop])
        y = trial.y[:stop][known]
        if (np.abs(feature[:stop][known] - y) > 1e-6 * np.abs(y)).any():
            return False
    return bool(known.any())


def copies_treatment(feature: Any, trial: Trial) -> bool:
    """Tell whether a feature is A in any coding."""
    values = feature.codes if isinstance(feature, pd.Categorical) else feature
    by_arm = np.zeros(len(trial.arms.labels))
    for stop in (50, None):
        known = ~is_missing(feature[:stop])
        arm, own = trial.arm[:stop][known], values[:stop][known]
        by_arm[arm] = own
        if not np.array_equal(by_arm[arm], own):
            return False
    return len(set(own)) > 1


def gives_away(feature: Any, trial: Trial) -> str | None:
    """Say why a feature seems to have been measured after the treatment, if it does."""
    if isinstance(feature, pd.Categorical):
        common = np.argsort(-np.bincount(feature.codes[feature.codes >= 0]))[:_MOST_LEVELS]
        columns = (feature.codes == common[:, None]).astype(float)
    else:
        columns = feature[None]
        rows = np.flatnonzero(trial.seen & ~np.isnan(feature))
        rows = rows[:: max(len(rows) // _RANKED_ROWS, 1)]
        ranks = stats.rankdata([feature[rows], trial.y[rows]], axis=1)
        if len(rows) > 20 and ranks.std(axis=1).all() and abs(np.corrcoef(ranks)[0, 1]) > 0.99:
            return "nearly determines the outcome"
    for s, span in enumerate(trial.spans):
        if s in trial.unknown_p_h:
            continue
        centred = columns[:, span] - columns[:, span].mean(axis=1, keepdims=True)
        for a, p in zip(trial.received[1:, span], trial.p_h[1:, span], strict=True):
            if (np.abs(covariate_z(centred, a - p, p * (1 - p))) > _ARM_Z).any():
                return "differs by arm more than p_h allows"
    return None
