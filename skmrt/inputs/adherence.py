"""Whether the treatments of a group of rows can have been drawn with p_h."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from skmrt._typing import Array

_CONTRADICTION_Z = 4.5  # about 1 false alarm in 150,000 for each statistic
# It must also be large, in standard deviations of A: delivery faults shift real trials a little.
CONTRADICTION_SIZE = 0.1


def tally(group: Array, n_groups: int, arm: Array, p_h: Array) -> tuple[Array, Array, Array]:
    """Count each group's rows, and as (arms, groups) its treatments and their expectation.

    The reference arm is left out.
    """
    rows = np.bincount(group, minlength=n_groups)
    observed = [np.bincount(group, arm == k, n_groups) for k in range(1, len(p_h))]
    return rows, np.array(observed), np.array([np.bincount(group, p, n_groups) for p in p_h[1:]])


def contradicted(rows: Array, observed: Array, expected: Array, level: float) -> Array:
    """Mark the counts that chance would give so rarely that all of them together have this level.

    A binomial count with the mean probability varies at least as much as one whose probabilities
    differ or adapt (Hoeffding 1956). Its tails are exact, so they hold for rare treatments too.
    """
    n, found = np.broadcast_to(rows, observed.shape), np.zeros(observed.shape, dtype=bool)
    p = expected / np.maximum(n, 1)
    # Within two standard deviations no tail is small, and the others are few.
    far = (observed - expected) ** 2 > 4 * expected * (1 - p)
    count, size = observed[far].round().astype(int), n[far]
    tail = np.minimum(special.bdtr(count, size, p[far]), special.bdtrc(count - 1, size, p[far]))
    found[far] = 2 * tail < level / max(int(np.count_nonzero(n)), 1)
    return found


def describe_contradiction(arm: Array, p_h: Array, arms: Sequence[Any]) -> str | None:
    """Say how one study's treatments reject p_h in level or in slope, if they do.

    A − p_h is a martingale difference, so both score statistics are standard normal however rows
    depend on each other. The level catches 1 − p; the slope, the probability of the arm received.
    """
    for k in range(1, len(p_h)):
        p = p_h[k]
        residual, variance = (arm == k) - p, p * (1 - p)
        centred = p - p.mean()
        z = abs(residual.sum()) / np.sqrt(variance.sum())
        rows, where = np.ones(len(p), dtype=bool), ""
        critical = max(_CONTRADICTION_Z, CONTRADICTION_SIZE * np.sqrt(len(p)))
        spread = (variance * centred * centred).sum()
        if z <= critical and spread > 1e-12 * len(p):
            z = abs((residual * centred).sum()) / np.sqrt(spread)
            rows, where = centred > 0, "where it is above its mean, "
        if z > critical:
            return (
                f"contradict p_h (z = {z:.1f}): {where}p_h averages {p[rows].mean():.3f} for arm "
                f"{arms[k]!r}, which {np.mean(arm[rows] == k):.3f} of the rows received. p_h must "
                "be the probability of treatment on every row: not 1 − p, and not the probability "
                "of the arm received. Check `availability` too."
            )
    return None


def covariate_z(
    centred: Array, contrast: Array, expected_square: Array | None = None, fitted: Any = 0
) -> Array:
    """Test centred covariates, as (..., rows), against a contrast of the arms that has mean zero.

    Given the history the products are martingale differences, so z is standard normal however a
    participant's rows depend. With the contrast's `expected_square` under p_h, the larger of two
    variances is used, which guards against a few extreme rows in a rare arm. `fitted` is the
    mean of each row's arm, where those means were estimated to make the contrast.
    """
    variance = (centred - fitted) ** 2 @ contrast**2
    if expected_square is not None:
        variance = np.maximum(variance, centred**2 @ expected_square)
    return centred @ contrast / np.sqrt(np.maximum(variance, 1e-300))
