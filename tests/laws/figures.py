"""Put what a tool gives in a form that a law leaves alone, and compare two of them."""

import re

import numpy as np
import pandas as pd

from tests.laws.case import original

TOLERANCE = 1e-6
# The power of the outcome's unit in a figure, by its name or else by its column's.
POWERS = {
    2: "cov_ cov",
    1: "coef_ stderr_ max_bias_ influence_ shared_coef_ predict simultaneous "
    "coef stderr values width plot_effect plot_residuals estimate lower upper max_bias outcome_sd "
    "fitted residual shift_below shift_above truth bias bias_mcse rmse rmse_mcse width_mcse",
}
POWER = {name: power for power, names in POWERS.items() for name in names.split()}


def _power(tool, figure, column):
    if tool in ("overlap", "describe_trial") or (tool == "effect_size" and column != "outcome_sd"):
        return 0  # these are standardised
    if tool == "report":
        return 1
    return next((POWER[name] for name in (*figure.split("."), column) if name in POWER), 0)


def flatten(tool, figures, unit):
    """Return each column of each figure as a dict by row, in the plain case's labels and units."""
    flat = {}
    for figure, value in figures.items():
        frame = pd.DataFrame(value if np.ndim(value) else [value])
        rows = list(map(original, frame.index))
        for label, values in frame.items():
            column = (
                ""
                if frame.shape[1] == 1 and not isinstance(value, pd.DataFrame)
                else original(label)
            )
            if pd.api.types.is_numeric_dtype(values):
                values = values.to_numpy(float) / unit ** _power(tool, figure, column)
            else:
                values = map(original, values)
            flat[f"{original(figure)}[{column}]"] = {
                row: value
                for row, value in zip(rows, values, strict=True)
                if "unused" not in row or value  # such a study may be listed, with 0
            }
    return flat


def difference(before, after, tolerance=TOLERANCE):
    """Say how two columns differ, or return None."""
    if before.keys() != after.keys():
        return f"differs in the rows {sorted(before.keys() ^ after.keys())[:4]}"
    old, new = np.array(list(before.values())), np.array([after[row] for row in before])
    if old.dtype.kind == "f":
        size = np.abs(old[np.isfinite(old)]).max(initial=1e-3)
        is_same = np.isclose(new, old, tolerance, tolerance * size, equal_nan=True)
    else:
        is_same = old == new
    if is_same.all():
        return None
    j = np.argmin(is_same)
    return f"at {list(before)[j]!r} goes from {old[j]} to {new[j]}"


def differences(before, after, exemptions):
    """Compare every figure, but for the entries that are exempt."""
    found = {}
    for name in {**before, **after}:
        own = [exemption for exemption in exemptions if re.match(exemption.figures, name)]
        skipped = [exemption.rows for exemption in own if exemption.tolerance is None]
        old, new = (
            {
                r: v
                for r, v in side.get(name, {}).items()
                if not any(re.search(s, r) for s in skipped)
            }
            for side in (before, after)
        )
        tolerance = max((exemption.tolerance or TOLERANCE for exemption in own), default=TOLERANCE)
        if (old or new) and (how := difference(old, new, tolerance)):
            found[name] = how
    return found
