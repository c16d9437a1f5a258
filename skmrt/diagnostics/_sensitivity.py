"""How far the external effect could be from the internal one before a conclusion changes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from sklearn import clone
from sklearn.frozen import FrozenEstimator

from skmrt._messages import logged_warnings
from skmrt._typing import Array
from skmrt.diagnostics._members import methods_of
from skmrt.external.effect import read_effects
from skmrt.fitting.specification import specify
from skmrt.formulas.terms import INTERCEPT
from skmrt.inference.printout import Printable, Printout
from skmrt.inputs.options import check_alpha
from skmrt.inputs.user_data import UserData
from skmrt.inputs.values import read_outcome

_N_SHIFTS = 21
_WIDEST_LOG_SHIFT = 3.0

Refit = Callable[[float], pd.DataFrame]


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Printable):
    """Hold the estimates at each shift that `sensitivity` tried.

    Attributes
    ----------
    table : pandas.DataFrame
        By shift and term: the columns of ``summary().table``, and the conclusion, which is
        "positive", "negative", or "inconclusive" where the interval includes 0.
    tipping_points : pandas.DataFrame
        By term: the conclusion with no shift; shift_below and shift_above, the nearest shifts at
        which it changes, NaN if none is in the range; and what it becomes at each.
    alpha : float
        The intervals have level ``1 - alpha``.
    scale : str
        "difference" or "log relative risk", for shifts and estimates alike.
    """

    table: pd.DataFrame
    tipping_points: pd.DataFrame
    alpha: float
    scale: str

    def _caveats(self, *terms: str) -> list[str]:
        """Say what the shifts do not show, if one of these terms is a slope."""
        caveat = (
            "The shift is alike at every S, so it can barely move a slope, which a smaller shift "
            "in one subgroup may overturn. To judge a slope, use skmrt.diagnostics.breakdown."
        )
        return [caveat] if any(term.split(":")[-1] != INTERCEPT for term in terms) else []

    def _printout(self) -> Printout:
        shifts = self.table.index.get_level_values("shift")
        facts = {
            "Shift": f"external effect minus internal effect ({self.scale}), at every S",
            "Range": f"{shifts.min():.4g} to {shifts.max():.4g}",
            "Conclusions": f"from {100 * (1 - self.alpha):g}% intervals",
        }
        tables = {"Tipping points (blank: none in the range)": self.tipping_points}
        title = "Sensitivity to an effect that is not shared"
        return Printout(title, self.table, facts, tables, self._caveats(*self.tipping_points.index))


def _read_shifts(shifts: Any) -> Array:
    try:
        values = np.array(shifts, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([])
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"shifts={shifts!r} is not a list of finite numbers, like [-1, 0, 1].")
    return np.unique(np.append(values, 0))


def _default_shifts(refit: Refit, probe: float, widest: float) -> Array:
    """Reach a little past the shift that would reverse the most sensitive coefficient."""
    base = refit(0.0)
    moved = (refit(probe)["estimate"] - base["estimate"]).abs()
    term = (moved / base["stderr"]).idxmax()
    distance = base.loc[term, ["lower", "upper"]].abs().max()
    reach = min(1.25 * probe * distance / moved[term], widest) if moved[term] else widest
    half = _N_SHIFTS // 2
    return np.arange(-half, half + 1) * float(f"{reach / half:.2g}")


def _tipping_point(refit: Refit, term: str, outward: Array) -> tuple[float, Any]:
    """Walk away from 0, and solve for the shift at which a limit first crosses zero."""
    start = refit(0.0).loc[term, "conclusion"]
    for near, far in pairwise(outward):
        if (found := refit(far).loc[term, "conclusion"]) != start:
            becomes = found if start == "inconclusive" else "inconclusive"
            limit = "lower" if "positive" in (start, becomes) else "upper"

            def at(shift: float, limit: str = limit) -> float:
                return refit(shift).loc[term, limit]

            root = optimize.brentq(at, near, far, xtol=1e-8 * abs(far - near))
            return root, becomes
    return np.nan, np.nan


def sensitivity(
    estimator: Any,
    X: Any,
    y: Any,
    A: Any,
    study: Any = None,
    *,
    groups: Any = None,
    p_h: Any = None,
    availability: Any = None,
    sample_weight: Any = None,
    shifts: Any = None,
    alpha: float = 0.05,
) -> Sensitivity:
    """Show how the estimate would change if the external effect exceeded the internal one by Δ.

    The external outcomes become Y − Δ·A, or Y·exp(−Δ·A) on the relative-risk scale. Every
    external study and summary, and every arm but the reference, gets the same Δ. That can barely
    move a slope, so judge a slope by `breakdown`, which lets the discrepancy vary with S.

    Parameters
    ----------
    estimator : estimator
        It is cloned for each refit. Give any random learner in it a `random_state`.
    X, y, A, study, groups, p_h, availability, sample_weight
        As in `fit`.
    shifts : array-like, optional
        The values of Δ; 0 is added. The default is 21 values, reaching a little past the shift
        that reverses the most sensitive coefficient.
    alpha : float, default=0.05
        Conclusions come from ``1 - alpha`` intervals.

    Returns
    -------
    Sensitivity
        The estimates at each shift, and the shifts at which conclusions change.

    Examples
    --------
    >>> from skmrt import PWCLS
    >>> from skmrt.datasets import make_mrt
    >>> data = make_mrt(random_state=0)
    >>> report = sensitivity(PWCLS("x1", "x1 + x2"), **data.arguments, shifts=[-1, 1])
    >>> report.tipping_points.loc["x1", "conclusion"]
    'positive'
    """
    methods, alpha = methods_of(estimator), check_alpha(alpha)
    grid = None if shifts is None else _read_shifts(shifts)
    if any(isinstance(p, FrozenEstimator) for p in (estimator, *estimator.get_params().values())):
        raise ValueError(
            "estimator is or holds a FrozenEstimator, which no shift can reach. Pass it unfrozen."
        )
    with UserData(X, y, A, study, groups, p_h, availability, sample_weight) as data:
        base = clone(estimator)._fit(data)
        selections = [
            specify(method._parameters(), data, method._scale).selection for method in methods
        ]
        options = {selection.missing for selection in selections}
        missing = next(option for option in ("weight", "drop", "raise") if option in options)
        external = any(selection.external for selection in selections)
        with logged_warnings(mute=True):
            selection = replace(selections[0], missing=missing, external=external)
            trial, rows = data.trial(selection, {}), data.rows_in_use(selection, None).rows
    if len(trial.studies) == 1 and not base._result.target.summaries:
        raise ValueError(
            "estimator uses no external study, so a shift there changes nothing. Pass a method "
            "that borrows, such as PWCLS, and `study` with two or more labels."
        )
    treated = (trial.study > 0) & (trial.arm > 0)
    known, read = np.where(trial.seen, trial.y, np.nan), np.zeros(data.table.n_rows)
    read[rows] = read_outcome(data.y, rows)
    scale = methods[0]._scale

    @cache
    def refit(shift: float) -> pd.DataFrame:
        model = base
        if shift:
            outcome, by = read.copy(), shift * treated
            outcome[trial.positions] = scale.without_effect(known, by)
            model = clone(estimator)
            for method in methods_of(model):
                if effects := read_effects(getattr(method, "external_effects", None)):
                    method.set_params(external_effects=[e._shifted(-shift) for e in effects])
            with data.with_outcome(outcome) as shifted, logged_warnings(mute=True):
                model._fit(shifted)
        table = model._result.inference.table(alpha)
        signs = [table["lower"] > 0, table["upper"] < 0]
        return table.assign(conclusion=np.select(signs, ["positive", "negative"], "inconclusive"))

    if grid is None:
        spread = float(trial.outcomes.std()) if scale.has_units else 1.0
        widest = 10 * spread if scale.has_units else _WIDEST_LOG_SHIFT
        grid = _default_shifts(refit, 0.1 * spread, widest)
    sides = (grid[grid <= 0][::-1], grid[grid >= 0])
    tipping = pd.DataFrame(
        [
            (conclusion, *(item for side in sides for item in _tipping_point(refit, term, side)))
            for term, conclusion in refit(0.0)["conclusion"].items()
        ],
        index=refit(0.0).index,
        columns=["conclusion", "shift_below", "becomes_below", "shift_above", "becomes_above"],
    )
    table = pd.concat({shift: refit(shift) for shift in grid.tolist()}, names=["shift"])
    return Sensitivity(table, tipping, alpha, scale.name)
