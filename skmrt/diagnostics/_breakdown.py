"""How large a bound on the discrepancy each conclusion survives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from sklearn import clone
from tqdm import tqdm

from skmrt._messages import logged_warnings, muting
from skmrt._typing import Array
from skmrt.borrowing.lambdas import Measured
from skmrt.borrowing.projection import project_fit
from skmrt.diagnostics._members import methods_of
from skmrt.estimators.meta import MetaEstimator
from skmrt.estimators.method import Projected
from skmrt.estimators.record import record, target_of
from skmrt.exceptions import DiscrepancyWarning
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.specification import specify
from skmrt.inference.intervals import Inference
from skmrt.inference.printout import Printable, Printout
from skmrt.inputs.options import check_alpha, read_bound
from skmrt.inputs.user_data import UserData
from skmrt.results.facts import Facts
from skmrt.results.result import infer
from skmrt.results.target import Target

_N_BOUNDS = 21
_MOST_DOUBLINGS = 30
_QUIET_SECONDS = 2  # before progress is shown

Refit = Callable[[float], pd.DataFrame]


@dataclass(frozen=True, eq=False, repr=False)
class Breakdown(Printable):
    """Hold the bound at which each conclusion is lost, as found by `breakdown`.

    Attributes
    ----------
    table : pandas.DataFrame
        By bound and term: the columns of ``summary().table``.
    values : pandas.Series
        By term: the largest bound up to which the interval excludes 0. It is inf where the
        internal study reaches the conclusion alone, with the shared moderators among its controls,
        and no bound overturns it. It is NaN where the interval includes 0 even at a bound of 0.
    internal : pandas.DataFrame
        By term: the same columns, from `WCLS` or `EMEE` with the same parameters.
    alpha : float
        The intervals have level ``1 - alpha``.
    scale : str
        "difference" or "log relative risk", for bounds and estimates alike.
    """

    table: pd.DataFrame
    values: pd.Series
    internal: pd.DataFrame
    alpha: float
    scale: str
    _notes: Sequence[str] = ()
    _target: Target | None = None  # by these two a report knows its data and its model
    _facts: Facts | None = None

    def _printout(self) -> Printout:
        facts = {
            "Bound": f"root mean square of the external minus the internal effect ({self.scale})",
            "Conclusions": f"from {100 * (1 - self.alpha):g}% intervals",
        }
        own = self.internal[["lower", "upper"]].add_prefix("own trial's ")
        caption = "Largest bound at which the interval excludes 0 (blank: not even at 0)"
        tables = {caption: self.values.to_frame().join(own)}
        return Printout("Breakdown values", self.table, facts, tables, self._notes)


def _at_a_vast_bound(refit: Refit) -> pd.DataFrame:
    """Return what growing bounds tend to. At inf itself, the default centring changes too."""
    return refit(refit(0.0)["stderr"].max() * 2.0**_MOST_DOUBLINGS)


def _default_bounds(refit: Refit, start: float) -> Array:
    """Reach a bound at which borrowing has little left to give."""
    limits = ["lower", "upper"]
    alone, reach = _at_a_vast_bound(refit), start
    for _ in range(_MOST_DOUBLINGS):
        gaps = (refit(reach)[limits] - alone[limits]).abs().max(axis=1)
        if (gaps <= 0.05 * (alone["upper"] - alone["lower"])).all():
            break
        reach *= 2
    return np.arange(_N_BOUNDS) * float(f"{reach / (_N_BOUNDS - 1):.1g}")


def _own_trial(method: Projected, data: UserData) -> tuple[Inference, Inference]:
    """Borrow nothing, with the method's other parameters; and again with S among the controls."""
    own, given = method._without_borrowing(), clone(method).get_params(deep=False)
    own.set_params(**{name: given[name] for name in own.get_params() if name in given})
    analysis, plain = own._analyse(data), own._fit(data)._result
    controls = specify(method._parameters(), data, method._scale).controls
    if set(controls.terms) <= set(analysis.spec.controls.terms):
        return plain.inference, plain.inference
    analysis = Analysis(replace(analysis.spec, controls=controls), data)
    solution = own._solve(analysis)
    adjusted = record(analysis, solution, plain.facts)["_result"]
    return plain.inference, adjusted.inference


def _borderline(values: pd.Series, own: pd.DataFrame, vast: pd.DataFrame) -> Iterator[str]:
    """Explain each value where the trial's own interval includes 0, but a vast bound's does not."""

    def excludes_zero(table: pd.DataFrame) -> pd.Series:
        return (table["lower"] > 0) | (table["upper"] < 0)

    for term, value in values[excludes_zero(vast) & ~excludes_zero(own)].dropna().items():
        if np.isinf(value):
            yield (
                f"For {term!r} the trial's own interval includes 0, but excludes it once the "
                "shared moderators join its controls, as they do in every fit that borrows."
            )
        else:
            yield (
                f"For {term!r} the interval still excludes 0 at a vast bound, but the trial's own "
                "does not. The value is that of an interval widened by the gap between the two."
            )


def _under_finite_bounds(method: Projected, data: UserData) -> Callable[[float], Inference]:
    """Fit in full once. A finite bound changes λ alone, so only the last steps are repeated."""
    method = clone(method).set_params(max_discrepancy=0)
    analysis = method._analyse(data)
    measured, target = Measured.of(method._shared_effect(analysis)), target_of(analysis)
    is_external = np.arange(len(analysis.bounds)) > 0

    def under(bound: float) -> Inference:
        shared, tradeoff = measured.under(np.where(is_external, bound, 0.0))
        projection, people = project_fit(shared, tradeoff), None
        if target.df_method == "effective":
            people = shared.people.through(projection.gradient)
        return infer(projection.estimate, target, bias=projection.bias, people=people)

    return under


def _value(refit: Refit, own: pd.DataFrame, term: str, grid: Array) -> float:
    """Walk up from 0, and solve for the bound at which the limit nearer to zero reaches it."""
    sign = np.sign(refit(0.0).loc[term, "estimate"])

    def limit(table: pd.DataFrame) -> float:
        return sign * table.loc[term, "lower" if sign > 0 else "upper"]

    if limit(refit(0.0)) <= 0:
        return np.nan
    # With nothing borrowed, P-WCLS has a few more degrees of freedom than WCLS. Where that alone
    # decides, the limit is moved by the gap between the two, so that it ends at WCLS's.
    last = limit(_at_a_vast_bound(refit))
    gap = last - limit(own) if limit(own) <= 0 < last else 0

    def clearance(bound: float) -> float:
        return limit(refit(bound)) - gap

    if clearance(0.0) <= 0:
        return 0.0
    beyond = grid[-1] * 2.0 ** np.arange(1, 4 if last > gap else _MOST_DOUBLINGS)
    for near, far in pairwise([*grid, *beyond]):
        if clearance(far) <= 0:
            return optimize.brentq(clearance, near, far, xtol=1e-6 * far)
    return np.inf


def breakdown(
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
    bounds: Any = None,
    alpha: float = 0.05,
) -> Breakdown:
    """Refit as `max_discrepancy` grows, and find the bound at which each conclusion is lost.

    Parameters
    ----------
    estimator : PWCLS or PEMEE
        It is cloned for each refit, with one bound for all external studies and summaries in
        place of its own. Give any random learner in it a `random_state`.
    X, y, A, study, groups, p_h, availability, sample_weight
        As in `fit`.
    bounds : array-like, optional
        The bounds to tabulate. The default is 21 from 0 to where little is borrowed. The breakdown
        values do not depend on them.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.

    Returns
    -------
    Breakdown
        The intervals at each bound, and the breakdown values.

    Examples
    --------
    >>> from skmrt import PWCLS
    >>> from skmrt.datasets import make_mrt
    >>> data = make_mrt(random_state=0)
    >>> report = breakdown(PWCLS("x1", "x1 + x2"), **data.arguments, bounds=[0, 1])
    >>> report.values.notna().tolist()
    [False, True]
    """
    method, alpha = methods_of(estimator)[0], check_alpha(alpha)
    if isinstance(estimator, MetaEstimator) or not isinstance(method, Projected):
        raise TypeError(
            f"estimator is a {type(estimator).__name__}, which takes no max_discrepancy. Pass "
            "PWCLS or PEMEE, or use skmrt.diagnostics.sensitivity."
        )
    if bounds is not None:
        bounds = sorted({read_bound("bounds", b) for b in np.array(bounds, object).flat})
        if not bounds:
            raise ValueError(
                "bounds is empty. Give a list such as [0, 0.05, 0.1], or leave it out."
            )
    progress = tqdm(desc="breakdown", unit=" fits", delay=_QUIET_SECONDS, leave=False, disable=None)
    with UserData(X, y, A, study, groups, p_h, availability, sample_weight) as data, progress:
        under_finite_bound = cache(partial(_under_finite_bounds, method, data))
        fitted = cache(lambda b: clone(method).set_params(max_discrepancy=b)._fit(data)._result)

        @cache
        def refit(bound: float) -> pd.DataFrame:
            progress.update()
            # The data may well refute a small bound, which is only a point on the way.
            with logged_warnings(mute=bound > 0), muting(DiscrepancyWarning):
                if 0 < bound < np.inf:
                    return under_finite_bound()(bound).table(alpha)
                return fitted(bound).inference.table(alpha)

        grid = _default_bounds(refit, refit(0.0)["stderr"].min() / 2)
        with logged_warnings(mute=True):
            own, adjusted = (fit.table(alpha) for fit in _own_trial(method, data))
        values = pd.Series(
            {term: _value(refit, adjusted, term, grid) for term in refit(0.0).index},
            name="breakdown",
        ).rename_axis("term")
        table = pd.concat(
            {bound: refit(bound) for bound in bounds or grid.tolist()}, names=["bound"]
        )
        notes = list(_borderline(values, own, _at_a_vast_bound(refit)))
        target, facts = fitted(0.0).target, fitted(0.0).facts
        return Breakdown(table, values, own, alpha, target.scale.name, notes, target, facts)
