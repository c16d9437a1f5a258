"""Fitted estimators side by side."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from skmrt._frames import readable_in_r
from skmrt._typing import Array
from skmrt.inference.frame import WideFrame
from skmrt.inference.intervals import t_quantile
from skmrt.results.coefficients import coefficients_of
from skmrt.results.estimands import difference_in_estimand
from skmrt.results.reporting import result_of
from skmrt.results.result import Result


def _terms(result: Result) -> list[Any]:
    """Identify the coefficients by what they set against what, however they are spelt."""
    reference = result.target.arms[0] if len(result.target.arms) > 2 else None
    return [(reference, own.term) for own in coefficients_of(result)]


def _matched(values: Array, theirs: Result, ours: Result) -> Array:
    """Put another fit's values in the order of our coefficients, with NaN where it has none."""
    found = dict(zip(_terms(theirs), values, strict=True))
    return np.array([found.get(term, np.nan) for term in _terms(ours)])


def _equivalent_participants(fit: Result, own: Result | None, alpha: float) -> list[float]:
    """Solve for the size at which `own`'s interval would be as short as `fit`'s."""
    if own is None:
        return [np.nan] * len(fit.inference.names)
    n, base = len(own.target.sums), own.inference
    wanted, now = fit.inference.margin(alpha), _matched(base.margin(alpha), own, fit)
    df = _matched(base.table(alpha)["df"].to_numpy(), own, fit)

    def size(ratio: float, df: float) -> float:
        def excess(m: float) -> float:  # the t quantile falls too as participants are added
            return (
                t_quantile(max(df + m - n, 1), alpha) / t_quantile(df, alpha) * np.sqrt(n / m)
                - ratio
            )

        ends = sorted([n, n / ratio**2])
        return (
            optimize.brentq(excess, ends[0] * 0.99, ends[1] * 1.01)
            if 0 < ratio < np.inf
            else np.nan
        )

    with np.errstate(all="ignore"):  # a fit with no residual has no width
        return list(map(size, wanted / now, df))


def _is_alike(fit: Result, other: Result) -> bool:
    """Tell whether two fits estimate the same coefficients, of the same trial."""
    ours, theirs = fit.target, other.target
    if (ours.estimand, set(_terms(fit))) != (theirs.estimand, set(_terms(other))):
        return False
    is_imputed = any(result.inference.imputations is not None for result in (fit, other))
    if difference_in_estimand(fit, other, is_imputed):
        return False
    if is_imputed:  # any value may differ, which leaves the names and the ids to go by
        same_names = (ours.outcome, ours.treatment) == (theirs.outcome, theirs.treatment)
        return same_names and not ours.difference_in_people(theirs)
    return not ours.difference_in_data(theirs)


def _benchmark(fit: Result, results: Iterable[Result]) -> Result | None:
    """Find the first fit of this kind that borrows nothing."""
    own = (result for result in results if not result.target.sources[0].any())
    return next((result for result in own if _is_alike(fit, result)), None)


@readable_in_r
def compare(estimators: Mapping[Any, Any], alpha: float = 0.05) -> pd.DataFrame:
    """Tabulate fitted estimators, with their standard errors relative to the first one's.

    Parameters
    ----------
    estimators : dict of name to fitted estimator
        A fitted search or pipeline stands for the estimator that it ends in.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.

    Returns
    -------
    pandas.DataFrame
        By method and term: the columns of ``summary().table``, relative_stderr, which is NaN for
        a term that the first estimator lacks, sets against another level or transforms otherwise;
        and equivalent_participants, the internal participants that would give an interval as short
        with no borrowing. That is scaled from the first estimator that borrows nothing and has the
        same trial, outcome, treatment, estimand and moderators, and is NaN if there is none. It is
        rough, being a ratio of two noisy variances: over repeats it varies threefold, and can
        exceed the people in all the trials. For what each study gave, report `shares_`. Where a
        pipeline transformed the outcome or moderators, as_transformed names those that a row
        depends on.

    Examples
    --------
    >>> from skmrt import PWCLS, WCLS, compare
    >>> from skmrt.datasets import make_mrt
    >>> data = make_mrt(random_state=0)
    >>> models = {"own": WCLS("x1"), "borrowed": PWCLS("x1", "x1 + x2")}
    >>> table = compare({name: model.fit(**data.arguments) for name, model in models.items()})
    >>> table["relative_stderr"].round(2).tolist()
    [1.0, 1.0, 0.76, 0.71]
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError(
            "estimators must be a dict of fitted estimators, such as {'own': a, 'borrowed': b}."
        )
    results = {name: result_of(model) for name, model in estimators.items()}
    first_name, first = next(iter(results.items()))
    tables = []
    spellings: dict[Any, str] = {}
    for name, result in results.items():
        fit, scale = result.inference, first.target.scale
        if fit.scale != scale:
            raise ValueError(
                f"In estimators, {first_name!r} is a {scale} and {name!r} a {fit.scale}, so "
                "their standard errors cannot be compared. Make one table for each scale."
            )
        # x:day and day:x are one term, under the name that it has first.
        terms = [
            spellings.setdefault((own.effect, frozenset(p.text for p in own.pieces)), own.name)
            for own in coefficients_of(result)
        ]
        table = fit.table(alpha).set_axis(pd.Index(terms, name="term"))
        table["relative_stderr"] = table["stderr"] / _matched(first.inference.stderr, first, result)
        benchmark = _benchmark(result, results.values())
        table["equivalent_participants"] = _equivalent_participants(result, benchmark, alpha)
        if any(each.changed_moderators or each.changed_outcome for each in results.values()):
            outcome = [str(result.target.outcome)] if result.changed_outcome else []
            changed = ([p.factor for p in own.transformed] for own in coefficients_of(result))
            table["as_transformed"] = [", ".join([*outcome, *own]) for own in changed]
        tables.append(table)
    names = pd.Index(list(results), tupleize_cols=False)
    return WideFrame(pd.concat(tables, keys=names, names=["method"]))
