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


def rounded_limit(value: float, decimals: int | None, null: float) -> str:
    """Write a limit of an interval, with the digits to show on which side of the null it is."""
    text = rounded(value, decimals)
    while text and value != null and float(text.replace(",", "")) == null:
        decimals = max(decimals or 0, 0) + 1
        text = rounded(value, decimals) if decimals <= _MOST_DECIMALS else repr(float(value))
    return text


def pvalue_text(p: float, alpha: float = 0.05) -> str:
    """Write a p-value as journals do, but never round it onto the level of the test."""
    if np.isnan(p):
        return ""
    return "< 0.001" if p < 0.001 else rounded_limit(p, 3 if p < 0.1 else 2, alpha)
