"""Checks that compare the arguments with one another."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmrt._messages import listing, warn
from skmrt._typing import Array
from skmrt.exceptions import MissingDataWarning, ProbabilityWarning
from skmrt.inputs.trial import Trial

_CONTRADICTION_Z = 4.5  # about 1 false alarm in 150,000 for each statistic
# It must also be large, in standard deviations of A: delivery faults shift real trials a little.
_CONTRADICTION_SIZE = 0.1
_MISSINGNESS_LEVEL = 0.01


def require_every_arm(trial: Trial, label: str) -> None:
    """Raise unless each study has rows in each arm."""
    arms = trial.arms.labels
    for study, span in zip(trial.studies, trial.spans, strict=True):
        counts = np.bincount(trial.arm[span], minlength=len(arms))
        if not counts.any():
            raise ValueError(
                f"Study {study!r} has no available row without missing values. "
                "Check `availability` and the columns in use, or remove the study."
            )
        if not counts.all():
            only = " one arm only:" if np.count_nonzero(counts) == 1 else ""
            raise ValueError(
                f"Study {study!r} has{only} no available row with {label} equal to "
                f"{listing(arm for arm, n in zip(arms, counts, strict=True) if not n)}. "
                "Every study must randomize between the same arms; correct A or remove the study."
            )


def warn_contradicted(arm: Array, p_h: Array, study: Any) -> None:
    """Warn where one study's treatments reject p_h in level or in slope.

    A − p_h is a martingale difference, so both score statistics are standard normal however rows
    depend on each other. The level catches 1 − p; the slope, the probability of the arm received.
    """
    for k in range(1, len(p_h)):
        p = p_h[k]
        residual, variance = (arm == k) - p, p * (1 - p)
        centred = p - p.mean()
        z = abs(residual.sum()) / np.sqrt(variance.sum())
        spread = (variance * centred * centred).sum()
        if spread > 1e-12 * len(p):
            z = max(z, abs((residual * centred).sum()) / np.sqrt(spread))
        if z > max(_CONTRADICTION_Z, _CONTRADICTION_SIZE * np.sqrt(len(p))):
            warn(
                f"The treatments in study {study!r} contradict p_h (z = {z:.1f}): p_h averages "
                f"{p.mean():.3f} for an arm that {np.mean(arm == k):.3f} of the rows received. "
                "p_h must be the probability of treatment on every row: not 1 − p, and not the "
                "probability of the arm received. Check `availability` too.",
                ProbabilityWarning,
            )
            return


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
            "compare it with one from imputed outcomes.",
            MissingDataWarning,
        )


def copies_outcome(feature: Any, trial: Trial) -> bool:
    """Tell whether a feature is y itself."""
    if isinstance(feature, pd.Categorical):
        return False
    return all(
        np.allclose(feature[:stop], trial.y[:stop], rtol=1e-6, atol=0) for stop in (50, None)
    )


def copies_treatment(feature: Any, trial: Trial) -> bool:
    """Tell whether a feature is A in any coding."""
    values = feature.codes if isinstance(feature, pd.Categorical) else feature
    by_arm = np.zeros(len(trial.arms.labels))
    for stop in (50, None):
        by_arm[trial.arm[:stop]] = values[:stop]
        if not np.array_equal(by_arm[trial.arm[:stop]], values[:stop]):
            return False
    return len(set(by_arm)) > 1
