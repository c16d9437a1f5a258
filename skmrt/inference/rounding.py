"""Numbers to the precision that they have."""

import numpy as np

_MOST_DECIMALS = 12


def decimals_for(stderr: float) -> int | None:
    """Return the decimals that show two digits of a standard error; None if it has none."""
    if not 0 < stderr < np.inf:
        return None
    return 1 - int(f"{stderr:.1e}".partition("e")[2])


def rounded(value: float, decimals: int | None) -> str:
    """Write a number. Whole digits are never rounded away."""
    if np.isnan(value):
        return ""
    if decimals is None:
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"
    if decimals > _MOST_DECIMALS or 1e15 < abs(value) < np.inf:
        return f"{value:.3g}"
    return f"{value:z,.{max(decimals, 0)}f}"  # z writes a negative that rounds to zero as zero


def _is_lost(value: float, decimals: int | None, null: float) -> bool:
    text = rounded(value, decimals).replace(",", "")
    return bool(text) and value != null and float(text) == null


def decimals_apart(value: float, decimals: int | None, null: float) -> int | None:
    """Add decimals until they show on which side of the null a value is."""
    while _is_lost(value, decimals, null) and (decimals or 0) <= _MOST_DECIMALS:
        decimals = max(decimals or 0, 0) + 1
    return decimals


def rounded_limit(value: float, decimals: int | None, null: float) -> str:
    """Write a limit of an interval, with the digits to show on which side of the null it is."""
    decimals = decimals_apart(value, decimals, null)
    return repr(float(value)) if _is_lost(value, decimals, null) else rounded(value, decimals)


def pvalue_text(p: float, alpha: float = 0.05) -> str:
    """Write a p-value as journals do, but never round it onto the level of the test."""
    if np.isnan(p):
        return ""
    return "< 0.001" if p < 0.001 else rounded_limit(p, 3 if p < 0.1 else 2, alpha)
